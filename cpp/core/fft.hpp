// The only door to FFTW: a planned complex transform of one contiguous block.
#pragma once

#include <memory>

#include "core/buffer.hpp"

namespace diffphase {

// Unnormalised. Input and output are distinct and cache-line aligned, and the input is destroyed.
// No extents at all means a block of one number.
template <class T>
class Fft {
 public:
  explicit Fft(const Extents& extents);
  void forward(Complex<T>* in, Complex<T>* out) const;
  void backward(Complex<T>* in, Complex<T>* out) const;

 private:
  using Plan = std::unique_ptr<void, void (*)(void*)>;
  static Plan plan(const Extents& extents, int sign);

  Plan forward_;
  Plan backward_;
};

extern template class Fft<float>;
extern template class Fft<double>;

}  // namespace diffphase
