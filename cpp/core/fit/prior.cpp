#include "core/fit/prior.hpp"

namespace diffphase {

template <class T>
Ridge<T>::Ridge(const T* sensitivity, const T* stiffness, size_t size, double reach)
    : sensitivity_(sensitivity, sensitivity + size),
      stiffness_(stiffness, stiffness + size),
      reach_(reach) {}

template <class T>
double Ridge<T>::add_penalty(const T* x, const Strength& strength, T* out) const {
  double total = 0;
  for (size_t i = 0; i < size(); ++i) {
    const T slope = stiffness_[i] * x[i];
    if (strength.weight != 0) out[i] += static_cast<T>(strength.weight) * slope;
    total += slope * x[i];
  }
  return total;
}

template <class T>
void Ridge<T>::precondition(const T* in, T* out, const Strength& strength,
                            size_t /*threads*/) const {
  for (size_t i = 0; i < size(); ++i) {
    const T curvature = sensitivity_[i] + static_cast<T>(strength.weight) * stiffness_[i];
    out[i] = curvature > 0 ? in[i] / curvature : 0;
  }
}

template <class T>
double Ridge<T>::resolved(double weight, size_t /*threads*/) const {
  double total = 0;
  for (size_t i = 0; i < size(); ++i) {
    if (sensitivity_[i] > 0) total += sensitivity_[i] / (sensitivity_[i] + weight * stiffness_[i]);
  }
  return total;
}

template class Ridge<float>;
template class Ridge<double>;

}  // namespace diffphase
