// The part of a misfit that is planned once: the loss, and the model at the reference.
#pragma once

#include <cstdint>

#include "core/instrument/optical_model.hpp"

namespace diffphase {

enum class Loss : std::uint8_t {
  linearised,  // weighted squares on the Jacobian at the reference
  amplitude,   // squares of sqrt(I): photon noise is even there, and large phases converge
  plain,       // weighted squares on the full model, for signed data such as rates
};

template <class T>
struct Anchor {
  Anchor(const OpticalModel<T>& model, Loss kind, const T* unknowns, const T* pixel_weights)
      : loss(kind),
        reference(unknowns, unknowns + model.unknowns()),
        weights(pixel_weights, pixel_weights + model.outputs()),
        frames(model.outputs()) {
    if (loss == Loss::linearised) state = model.make_state();
    model.evaluate(unknowns, frames.data(), loss == Loss::linearised ? &state : nullptr, 1);
    const T* values = frames.data();
    const double total = sum(frames.size(), 1, [=](size_t i) { return std::abs(values[i]); });
    level = total > 0 ? dot(values, values, frames.size(), 1) / total : 1;
  }

  Loss loss;
  Buffer<T> reference;  // the fit's unknowns are offsets from these
  Buffer<T> weights;    // 0 marks a bad pixel
  Buffer<T> frames;
  typename OpticalModel<T>::State state;
  double level;  // the intensity of a typical lit pixel
};

}  // namespace diffphase
