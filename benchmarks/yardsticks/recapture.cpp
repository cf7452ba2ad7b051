// Multistate and robust-design likelihoods in TMB, by the forward algorithm over distinct histories.
// DATA_UPDATE lets one tape serve every data set that has the same ones.
#include <TMB.hpp>

template <class Type> Type objective_function<Type>::operator()() {
  DATA_STRING(model);
  DATA_IMATRIX(history);  // by occasion or primary period: 0 for unseen, or the state
  DATA_IVECTOR(first); DATA_IVECTOR(end);
  DATA_VECTOR(freq); DATA_UPDATE(freq);
  PARAMETER_VECTOR(x);
  int steps = history.cols(), live;
  Type loss = 0, survival = invlogit(x(0));
  matrix<Type> moves, detection;

  if (model == "multistate") {  // survival, detection, and the log odds of each move
    live = history.maxCoeff();
    moves.resize(live, live);
    detection.setConstant(steps, live, invlogit(x(1)));
    for (int r = 0, k = 2; r < live; r++) {
      for (int s = 0; s < live; s++) moves(r, s) = r == s ? Type(1) : exp(x(k++));
      moves.row(r) *= survival / moves.row(r).sum();
    }
  } else {  // survival, the two gammas, capture in each period, and the log of those unseen in each
    DATA_VECTOR(occasions);
    DATA_VECTOR(caught); DATA_UPDATE(caught);
    DATA_VECTOR(captures); DATA_UPDATE(captures);
    live = 2;
    moves.resize(2, 2);
    detection.setZero(steps, 2);
    for (int r = 0; r < 2; r++) {
      moves(r, 1) = survival * invlogit(x(1 + r));
      moves(r, 0) = survival - moves(r, 1);
    }
    for (int k = 0; k < steps; k++) {
      Type p = invlogit(x(3 + k)), unseen = exp(x(3 + steps + k)), size = caught(k) + unseen;
      loss -= lgamma(size + 1) - lgamma(unseen + 1) + captures(k) * log(p) +
              (size * occasions(k) - captures(k)) * log(1 - p);
      detection(k, 0) = 1 - exp(occasions(k) * log(1 - p));
    }
  }

  vector<Type> alive(live), next(live);
  for (int i = 0; i < history.rows(); i++) {
    alive.setZero();
    alive(history(i, first(i)) - 1) = 1;
    Type dead = 0;
    for (int t = first(i) + 1; t < end(i); t++) {
      int seen = history(i, t) - 1;
      dead = seen < 0 ? dead + alive.sum() * (1 - survival) : Type(0);
      next.setZero();
      for (int s = 0; s < live; s++) {
        if (seen >= 0 && s != seen) continue;
        for (int r = 0; r < live; r++) next(s) += alive(r) * moves(r, s);
        next(s) *= seen < 0 ? 1 - detection(t, s) : detection(t, s);
      }
      alive = next;
    }
    loss -= freq(i) * log(alive.sum() + dead);
  }
  return loss;
}
