// The part of a misfit that is planned once: the loss, and the model at rest.
#pragma once

#include <cstdint>

#include "core/instrument/model.hpp"

namespace diffphase {

enum class Loss : std::uint8_t {
  linearised,  // weighted squares on the Jacobian at the reference
  amplitude,   // squares of sqrt(I): photon noise is even there, and large phases converge
  plain,       // weighted squares on the full model, for signed data such as rates
};

template <class T>
struct MisfitPlan {
  MisfitPlan(const Model<T>& model, Loss kind, const T* pixel_weights)
      : loss(kind),
        weights(pixel_weights, pixel_weights + model.outputs()),
        frames(model.outputs()) {
    if (loss == Loss::linearised) state = model.make_state();
    const Buffer<T> zeros(model.unknowns());
    model.evaluate(zeros.data(), frames.data(), loss == Loss::linearised ? &state : nullptr, 1);
    const T* values = frames.data();
    const double total = sum(frames.size(), 1, [=](size_t i) { return std::abs(values[i]); });
    level = total > 0 ? dot(values, values, frames.size(), 1) / total : 1;
  }

  Loss loss;
  Buffer<T> weights;  // 0 marks a bad pixel
  Buffer<T> frames;
  typename Model<T>::State state;
  double level;  // the intensity of a typical lit pixel
};

}  // namespace diffphase
