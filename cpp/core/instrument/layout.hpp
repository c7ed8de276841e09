// What the three stages of an instrument share: its geometry, and where gradients go.
#pragma once

#include "core/fourier/fft.hpp"

namespace diffphase {

// One coherent path: the field, tilted, passes one mask and adds its intensity to one frame.
// Modulation points, points of a source, wavelengths and defocus planes are all channels.
struct Channel {
  size_t mask = 0;
  size_t frame = 0;
  double weight = 1;
  double phase_scale = 1;  // the field is amplitude * exp(i phase_scale * phase)
  double tilt_rows = 0;    // cycles a pixel
  double tilt_columns = 0;
};

struct Layout {
  Extents grid;
  Window source;  // where the field can be lit
  Window view;    // what the camera covers
  size_t binning = 1;
  bool free_amplitude = false;  // the unknowns are the phase, then the log of an amplitude factor
  std::vector<Channel> channels;
  Planning planning = Planning::measure;
};

// The adjoint adds the gradient of each term of the instrument whose pointer is not null.
template <class T>
struct TermGradients {
  T* amplitude = nullptr;  // on the source window, like the next
  T* resting = nullptr;
  Complex<T>* masks =
      nullptr;           // by real and imaginary part, in the order that Optics::unpack takes
  T* tilts = nullptr;    // along rows and columns for each channel
  T* weights = nullptr;  // one for each channel
  T* taps = nullptr;     // these three in the shapes that the camera was given
  T* gain = nullptr;
  T* background = nullptr;
};

}  // namespace diffphase
