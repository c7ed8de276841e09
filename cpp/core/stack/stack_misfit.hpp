// How far a microscope's model is from a through-focus stack, with the gradient of all it holds.
//
// The light and the optics are those of every instrument. Each plane goes forward and back before
// the next one starts, so the memory does not grow with their number. The unknowns are the Fourier
// coefficients of three periodic images, column by column and scaled so that their norm is the
// image's rms. The frame lies at the grid's origin.
//
// The misfit is 1/2 r' N^-1 r, with r = 2 weights (sqrt(model + offset) - sqrt(image + offset)).
// The noise N is diagonal in the frame's cosine modes, so it can hold shading and row noise.
#pragma once

#include "core/fit/objective.hpp"
#include "core/instrument/light.hpp"
#include "core/instrument/optics.hpp"
#include "core/stack/background_prior.hpp"
#include "core/stack/source_filter.hpp"
#include "core/stack/spectral_prior.hpp"

namespace diffphase {

inline constexpr size_t kPupilModes = 3;

// A plane's terms, or the misfit's gradient by them.
struct PlaneTerms {
  std::array<double, kPupilModes> aberration;  // the multiple of each mode in the pupil's phase
  double down, across;                         // the shift, which PlaneFilter applies
  double log_flux;
};

// Borrowed for one evaluation. Arrays over modes hold the columns that a real transform keeps.
struct StackTerms {
  const float* roots;           // of each plane's intensity plus `offset`
  const float* weights;         // on each pixel's residual; may be null
  const double* plane_weights;  // on the noise's precision
  float offset;
  float absorption_ratio;   // this multiple of the phase adds to the log-amplitude
  const float* pupil;       // its amplitude, and then the modes of its phase
  const float* background;  // see add_background_prior; may be null
  const PlaneTerms* planes;
  const PlaneFilter* filters;
};

// What an evaluation writes besides the images' gradient. All but the first may be null.
struct StackOutputs {
  PlaneTerms* by_plane;
  RingTerms* by_ring;  // for each plane; the gradient by the aberrations comes only with it
  size_t rings;
  float* residuals;  // without their weights
  float* by_root;
};

class StackMisfit {
 public:
  StackMisfit(const Extents& grid, const Extents& frame, size_t planes,
              std::vector<std::uint32_t> rings);

  [[nodiscard]] const RealTransform<float>& transform() const { return transform_; }
  [[nodiscard]] size_t modes() const { return transform_.rows() * transform_.frequencies(); }
  [[nodiscard]] size_t planes() const { return layout_.channels.size(); }
  [[nodiscard]] size_t frame_size() const { return element_count(frame_); }

  // One over the noise's variance in each cosine mode of the frame, row by row.
  void set_noise(const float* precision);
  Cost evaluate(const StackTerms& terms, const Complex<float>* x, Complex<float>* gradient,
                const StackOutputs& outputs, size_t threads);

 private:
  [[nodiscard]] float column_scale(size_t k) const;
  void synthesise(const Complex<float>* x, float absorption_ratio, size_t threads);
  void analyse(Complex<float>* gradient, float absorption_ratio, size_t threads);
  void set_mask(const StackTerms& terms, const PlaneTerms& plane, size_t threads);
  double compare(const StackTerms& terms, size_t plane, const StackOutputs& outputs,
                 size_t threads);
  [[nodiscard]] double mask_slope(const float* delay, size_t threads);

  Extents frame_;
  Layout layout_;
  Light<float> light_;
  Optics<float> optics_;
  RealTransform<float> transform_, cosines_;
  SourceFilter source_;
  Light<float>::Workspace light_work_;
  Optics<float>::Workspace outward_, homeward_;
  Spectrum<float> spectrum_, cosine_spectrum_;
  Buffer<Complex<float>> coefficients_, incident_, returned_, field_, by_mask_;
  Buffer<float> images_, by_images_, intensity_, pupil_phase_;
  Buffer<float> precision_, weighted_, whitened_;
  std::vector<double> by_row_;
};

}  // namespace diffphase
