// TMB template: minus the joint log density of a community's log abundances x and their Poisson counts y.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(y);
  PARAMETER_MATRIX(x);
  PARAMETER_VECTOR(level);
  PARAMETER_MATRIX(B);
  PARAMETER_VECTOR(log_sigma);

  vector<Type> sigma = exp(log_sigma);
  Type density = 0;
  for (int row = 0; row < y.rows(); row++) {
    for (int i = 0; i < y.cols(); i++) {
      Type expected = level(i);
      for (int j = 0; row > 0 && j < y.cols(); j++) expected += B(i, j) * (x(row - 1, j) - level(j));
      density += dnorm(x(row, i), expected, sigma(i), true) + dpois(y(row, i), exp(x(row, i)), true);
    }
  }
  return -density;
}
