"""The families of models. They import the protocol, io and kernels, and never each other."""
