#include "core/fit/laplacian.hpp"

#include <cmath>
#include <numbers>

#include "core/base/loops.hpp"

namespace diffphase {

template <class T>
Laplacian<T>::Laplacian(Extents window, bool periodic, std::vector<double> axis_weights,
                        const T* domain)
    : window_(std::move(window)),
      periodic_(periodic),
      axis_weights_(std::move(axis_weights)),
      domain_(domain, domain + element_count(window_)) {
  require(axis_weights_.size() == window_.size(), "each axis needs a weight");
  for (size_t axis = 0, stride = pixels(); axis < window_.size(); ++axis) {
    const size_t length = window_[axis];
    stride /= length;
    Buffer<T>& links = links_.emplace_back(pixels());
    for (size_t i = stride; i < pixels(); ++i) {
      if (i / stride % length == 0) continue;
      links[i] = static_cast<T>(axis_weights_[axis]) * domain_[i - stride] * domain_[i];
    }
    std::vector<double>& along = eigenvalues_.emplace_back(length);
    for (size_t j = 0; j < length; ++j) {
      const double turn = static_cast<double>(j) / static_cast<double>(length);
      along[j] =
          axis_weights_[axis] * (2 - 2 * std::cos((periodic ? 2 : 1) * std::numbers::pi * turn));
    }
  }
}

template <class T>
bool Laplacian<T>::on_rim(size_t pixel) const {
  for (size_t axis = 0, stride = pixels(); !periodic_ && axis < window_.size(); ++axis) {
    stride /= window_[axis];
    const Buffer<T>& links = links_[axis];
    if (window_[axis] > 1 &&
        (links[pixel] == 0 || pixel + stride >= pixels() || links[pixel + stride] == 0)) {
      return true;
    }
  }
  return false;
}

template <class T>
double Laplacian<T>::eigenvalue(size_t mode) const {
  double total = 0;
  for (size_t axis = window_.size(); axis-- > 0; mode /= window_[axis]) {
    total += eigenvalues_[axis][mode % window_[axis]];
  }
  return total;
}

template <class T>
void Laplacian<T>::add(const T* x, double weight, T* out) const {
  vectorised([&] {
    size_t stride = pixels();
    for (size_t axis = 0; axis < links_.size(); ++axis) {
      const size_t span = stride;
      stride /= window_[axis];
      const T* link = links_[axis].data();
      const T scale = static_cast<T>(weight);
      simd_for(stride, pixels(),
               [=](size_t i) { out[i] += scale * link[i] * (x[i] - x[i - stride]); });
      simd_for(stride, pixels(),
               [=](size_t i) { out[i - stride] += scale * link[i] * (x[i - stride] - x[i]); });
      const T wrap = static_cast<T>(weight * axis_weights_[axis]);
      for (size_t first = 0; periodic_ && first < pixels(); first += span) {
        for (size_t near = first, far = first + span - stride; near < first + stride;
             ++near, ++far) {
          const T slope = wrap * domain_[near] * domain_[far] * (x[near] - x[far]);
          out[near] += slope;
          out[far] -= slope;
        }
      }
    }
  });
}

template class Laplacian<float>;
template class Laplacian<double>;

}  // namespace diffphase
