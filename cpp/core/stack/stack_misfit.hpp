// How far a microscope's model is from a through-focus stack, with the gradient of all it holds.
//
// The light and the optics are those of every instrument. Each plane goes forward and back before
// the next one starts, so the memory does not grow with their number. The unknowns are the Fourier
// coefficients of three periodic images, column by column and scaled so that their norm is the
// image's rms. The frame lies at the grid's origin.
#pragma once

#include "core/fit/objective.hpp"
#include "core/instrument/light.hpp"
#include "core/instrument/optics.hpp"
#include "core/stack/flatness.hpp"
#include "core/stack/source_filter.hpp"
#include "core/stack/spectral_prior.hpp"

namespace diffphase {

struct PlaneTerms {
  double defocus;  // the multiple of the delay
  double flux;
  double weight;
};

struct PlaneGradient {
  double defocus, steepness, down, across, blur, log_flux;
};

// Borrowed for one evaluation. Arrays over modes hold the columns that a real transform keeps.
struct StackTerms {
  const float* roots;    // of each plane's intensity plus `offset`
  const float* weights;  // of each pixel; may be null
  float offset;
  float tie;  // this multiple of the phase adds to the log-amplitude
  const float* pupil;
  const float* delay;
  const float* steep_delay;  // the part of the delay that paraxial light lacks
  float steepness;           // how much of that part is added
  const PlaneTerms* planes;
  const PlaneFilter* filters;
  double flatness, softness;  // see Flatness
};

class StackMisfit {
 public:
  StackMisfit(const Extents& grid, const Extents& frame, size_t planes,
              std::vector<std::uint32_t> rings);

  [[nodiscard]] const RealTransform<float>& transform() const { return transform_; }
  [[nodiscard]] size_t modes() const { return transform_.rows() * transform_.frequencies(); }
  [[nodiscard]] size_t planes() const { return layout_.channels.size(); }
  [[nodiscard]] size_t frame_size() const { return element_count(frame_); }

  // `residuals`, unless null, receives each plane's.
  Cost evaluate(const StackTerms& terms, const Complex<float>* x, Complex<float>* gradient,
                PlaneGradient* by_plane, float* residuals, size_t threads);

 private:
  [[nodiscard]] float column_scale(size_t k) const;
  void synthesise(const Complex<float>* x, float tie, size_t threads);
  void analyse(Complex<float>* gradient, float tie, size_t threads);
  void set_mask(const StackTerms& terms, double defocus, size_t threads);
  double compare(const StackTerms& terms, size_t plane, double& by_flux, float* residuals,
                 size_t threads);
  [[nodiscard]] double mask_slope(const float* delay, size_t threads);

  Extents frame_;
  Layout layout_;
  Light<float> light_;
  Optics<float> optics_;
  RealTransform<float> transform_;
  SourceFilter source_;
  Flatness<float> flatness_;
  Light<float>::Workspace light_work_;
  Optics<float>::Workspace outward_, homeward_;
  Spectrum<float> spectrum_;
  Buffer<Complex<float>> coefficients_, incident_, returned_, field_, by_mask_;
  Buffer<float> images_, by_images_, intensity_, delay_;
  std::vector<double> by_row_;
};

}  // namespace diffphase
