// A measured frame's scale, and the checks that refuse a frame that cannot be used.
#pragma once

#include <cmath>
#include <numbers>
#include <stdexcept>

namespace diffphase {

// How a frame's counts relate to the model's unit flux density.
struct FrameScale {
  double flux = 0;  // zero: estimate it from the frame
  bool difference = false;
  bool shared = false;  // whether one estimated flux serves the frames of all masks
};

struct BadFrame : std::invalid_argument {
  using std::invalid_argument::invalid_argument;
};

// One NaN or infinity anywhere spoils a sum, so checking the sum checks the frame.
inline void require_finite(double total) {
  if (!std::isfinite(total)) {
    throw BadFrame(
        "the input holds NaN or infinite values; replace them, or mark those pixels as bad");
  }
}

inline void require_light(double total) {
  require_finite(total);
  if (total <= 0) {
    throw BadFrame(
        "the frame is dark: its pixels sum to zero or less; check the light source and the dark "
        "subtraction (for a difference of two frames, pass difference=True)");
  }
}

// Read noise is as often negative as positive, so `depth`, the sum of max(-pixel, 0), gives its
// standard deviation. Dividing by a total that is within five of its own would amplify the noise.
inline void require_more_than_noise(double total, double depth, double pixels) {
  if (total < 5 * depth * std::sqrt(2 * std::numbers::pi / pixels)) {
    throw BadFrame(
        "the frame is dark: its light is lost in its read noise; check the light source and the "
        "dark subtraction");
  }
}

}  // namespace diffphase
