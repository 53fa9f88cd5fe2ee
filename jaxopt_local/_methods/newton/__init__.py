"""Methods that use the Hessian or a model of it."""
