// The only door to FFTW: a planned complex transform of one contiguous block.
#pragma once

#include <memory>

#include "core/base/buffer.hpp"

namespace diffphase {

// A measured plan is up to a third faster, but may round differently in the next process.
enum class Planning : bool { estimate, measure };

// Unnormalised. Input and output are distinct and cache-line aligned, and the input is destroyed.
// No extents at all means a block of one number.
template <class T>
class Fft {
 public:
  Fft(const Extents& extents, Planning planning);
  void forward(Complex<T>* in, Complex<T>* out) const;
  void backward(Complex<T>* in, Complex<T>* out) const;

 private:
  struct Plans;
  std::shared_ptr<const Plans> plans_;
};

extern template class Fft<float>;
extern template class Fft<double>;

}  // namespace diffphase
