// Daily nest survival, with a row of the design for each day that a nest was followed.
// DATA_UPDATE lets one tape serve every data set of a study.
#include <TMB.hpp>

template <class Type> Type objective_function<Type>::operator()() {
  DATA_MATRIX(design); DATA_IVECTOR(nest); DATA_IVECTOR(site);
  DATA_VECTOR(lived); DATA_UPDATE(lived);    // by day: it is known to have been survived
  DATA_VECTOR(last); DATA_UPDATE(last);      // by day: it lies in the interval of a failure
  DATA_VECTOR(failed); DATA_UPDATE(failed);  // by nest
  PARAMETER_VECTOR(x); PARAMETER_VECTOR(log_sd); PARAMETER_VECTOR(effect);

  vector<Type> linear = design * x, interval(failed.size());
  interval.setZero();
  Type loss = 0;
  for (int j = 0; j < effect.size(); j++) loss -= dnorm(effect(j), Type(0), exp(log_sd(0)), true);
  for (int i = 0; i < linear.size(); i++) {
    if (effect.size()) linear(i) += effect(site(i));
    Type log_daily = -log(1 + exp(-linear(i)));
    loss -= lived(i) * log_daily;
    interval(nest(i)) += last(i) * log_daily;
  }
  for (int n = 0; n < failed.size(); n++) loss -= log(1 - failed(n) * exp(interval(n)));
  return loss;
}
