"""Where a model meets a design: formulas, predictors, random effects and the parameter vector."""
