// What an extended source, a drift and a binned pixel do to one plane, beside the adjoint.
//
// In paraxial light with no pupil, a source only blurs the coherent image. What the pupil and steep
// rays change is added to first order in the phase and the log-amplitude. So the model is exact for
// any weak object and for any smooth one, at the cost of one filter for all directions.
#pragma once

#include "core/fourier/real_transform.hpp"

namespace diffphase {

struct RingTerms {
  float blur;
  float of_phase;
  float of_amplitude;
};

struct PlaneFilter {
  const RingTerms* terms;        // for each ring
  const Complex<float>* down;    // a factor for each frequency of the rows' axis,
  const Complex<float>* across;  // and for each of the last axis that a real transform keeps
};

class SourceFilter {
 public:
  struct Gradient {
    double down = 0, across = 0;  // by a shift, in pixels
  };

  // It borrows the transform. `rings` gives each mode's ring, column by column.
  SourceFilter(const RealTransform<float>& transform, std::vector<std::uint32_t> rings);

  // `object` holds the coefficients of the phase, then those of the log-amplitude.
  void apply(const PlaneFilter& filter, const Complex<float>* object, float* image, size_t threads);
  // The transpose of the last apply(); it adds to the object's gradient.
  Gradient adjoint(const PlaneFilter& filter, float* image, Complex<float>* object, size_t threads);
  // Adds the last adjoint()'s gradient by each ring's terms.
  void add_ring_gradient(const Complex<float>* object, RingTerms* by_ring) const;

 private:
  const RealTransform<float>& transform_;
  std::vector<std::uint32_t> rings_;
  Spectrum<float> spectrum_;
  Buffer<Complex<float>> coherent_;
  Buffer<Complex<float>> filtered_;  // and after adjoint(), the gradient by it
  Buffer<float> turns_;              // 2 pi times each frequency of the rows' axis
  std::vector<Gradient> columns_;
};

}  // namespace diffphase
