"""Keep stacks of matrices away from LAPACK.

On a CPU, JAX splits a stack among XLA's threads, and blocks one of them until the rest are done. As
many such calls as there are threads then wait for each other for ever. A call on a single matrix
never waits, so each stack is made a loop. A GPU keeps its stacks.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import core

from vitalrates_kernels.platforms import by_platform

_ROUTINES = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def _stack_shape(equation: Any) -> tuple[int, ...]:
    if equation.primitive.name not in _ROUTINES:
        return ()
    core_axes = 1 if equation.primitive.name == "tridiagonal_solve" else 2
    return equation.invars[0].aval.shape[:-core_axes]


def _as_loop(equation: Any) -> Any:
    def looped(*operands: Any) -> Any:
        def one(*matrices: Any) -> Any:
            return equation.primitive.bind(*matrices, **equation.params)

        def over(function: Any) -> Any:
            return lambda *stacks: lax.map(lambda row: function(*row), stacks)

        function = one
        for _ in _stack_shape(equation):
            function = over(function)
        return by_platform(*operands, cpu=function, other=one)

    shapes = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars)
    call = jax.make_jaxpr(jax.jit(looped))(*shapes).eqns[0]
    return equation.replace(primitive=call.primitive, params=call.params)


def _rewritten(value: Any, seen: dict[int, Any]) -> Any:
    """A jaxpr, or a parameter that may hold some, with loops for stacks; itself if it has none."""
    if isinstance(value, tuple):
        parts = [_rewritten(part, seen) for part in value]
        if all(new is old for new, old in zip(parts, value, strict=True)):
            return value
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    if id(value) not in seen:
        if isinstance(value, core.Jaxpr):
            old = tuple(value.eqns)
            new = tuple(_rewritten_equation(equation, seen) for equation in old)
            is_same = all(a is b for a, b in zip(new, old, strict=True))
            seen[id(value)] = value if is_same else value.replace(eqns=list(new))
        else:
            inner = _rewritten(value.jaxpr, seen)
            seen[id(value)] = value if inner is value.jaxpr else value.replace(jaxpr=inner)
    return seen[id(value)]


def _rewritten_equation(equation: Any, seen: dict[int, Any]) -> Any:
    if equation.params.get("name") == "looped":
        return equation
    if _stack_shape(equation):
        return _as_loop(equation)
    params = {name: _rewritten(value, seen) for name, value in equation.params.items()}
    is_same = all(params[name] is value for name, value in equation.params.items())
    return equation if is_same else equation.replace(params=params)


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with each factorisation of a stack made a loop. Apply it outside any `vmap`."""
    program = jax.jit(function)

    def call(*arguments: Any) -> Any:
        traced = program.trace(*arguments)
        jaxpr = _rewritten(traced.jaxpr, {})
        if jaxpr is traced.jaxpr:
            return program(*arguments)
        results = core.jaxpr_as_fun(jaxpr)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    call.__name__ = getattr(function, "__name__", "call")
    return call


def never_stacked(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `one_matrix_at_a_time`, under any later `vmap`s. It has no reverse derivative."""
    shared = jax.jit(function)
    call = jax.custom_batching.custom_vmap(one_matrix_at_a_time(shared))

    @call.def_vmap
    def batched(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_one: 0 if is_one else None, tuple(is_batched))
        results = never_stacked(jax.vmap(shared, axes, axis_size=size))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return call
