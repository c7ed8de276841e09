// The description of an instrument, from which OpticalModel is built.
#pragma once

#include "core/base/buffer.hpp"

namespace diffphase {

// One coherent path: the field, tilted, passes one mask and adds its intensity to one frame.
// Modulation points, wavelengths and defocus planes are all channels.
struct Channel {
  size_t mask = 0;
  size_t frame = 0;
  double weight = 1;
  double phase_scale = 1;  // the field is amplitude * exp(i phase_scale * phase)
  double tilt_rows = 0;    // cycles a pixel
  double tilt_columns = 0;
};

struct Optics {
  Extents grid;
  Window source;  // where the field can be lit: the unknowns live here
  Window view;    // what the detector covers
  size_t binning = 1;
  bool free_amplitude = false;  // the unknowns are the phase, then the log of an amplitude factor
  std::vector<Channel> channels;
};

}  // namespace diffphase
