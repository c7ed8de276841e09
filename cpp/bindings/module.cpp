#include "bindings/arrays.hpp"

// NOLINTNEXTLINE: the macro's expansion is pybind11's.
PYBIND11_MODULE(_core, module) {
  using namespace diffphase::bindings;
  module.doc() = "The compiled core of diffphase. Private: use the diffphase package.";
  register_multipliers(module);
  register_model(module);
  register_blocks(module);
  register_fits(module);
  register_control(module);
  register_gradients(module);
  register_transport(module);
  register_stacks(module);
}
