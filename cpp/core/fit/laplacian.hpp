// Minus the Laplacian on the marked pixels of a window with any number of axes.
#pragma once

#include "core/base/buffer.hpp"

namespace diffphase {

template <class T>
class Laplacian {
 public:
  // `axis_weights` are 1 / spacing^2 in any common unit; `domain` is 1 or 0 on each pixel.
  Laplacian(Extents window, bool periodic, std::vector<double> axis_weights, const T* domain);

  [[nodiscard]] size_t pixels() const { return domain_.size(); }
  [[nodiscard]] const T* domain() const { return domain_.data(); }
  [[nodiscard]] const Extents& window() const { return window_; }
  [[nodiscard]] bool on_rim(size_t pixel) const;
  // Of a Fourier mode if periodic and a cosine mode if not, on the whole window.
  [[nodiscard]] double eigenvalue(size_t mode) const;

  // out += weight L x
  void add(const T* x, double weight, T* out) const;

 private:
  Extents window_;
  bool periodic_;
  std::vector<double> axis_weights_;
  Buffer<T> domain_;
  // Element i ties pixel i to the one before it along the axis, but not across the window's edge.
  std::vector<Buffer<T>> links_;
  std::vector<std::vector<double>> eigenvalues_;  // along each axis
};

}  // namespace diffphase
