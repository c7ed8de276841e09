#include "bindings/arrays.hpp"
#include "core/lattice/cumulative.hpp"
#include "core/lattice/integrator.hpp"

namespace diffphase::bindings {
namespace {

using Image = Array<double>;
using Ending = std::tuple<size_t, double, bool>;  // iterations, residual, converged

Lattice lattice_of(const Image& image, const std::array<double, 2>& weights) {
  const Extents extents = extents_of(image);
  require(extents.size() == 2 && image.size() > 0, "an image needs rows and columns");
  return {extents[0], extents[1], false, weights[0], weights[1]};
}

void integrate_cumulatively(const Image& down, const Image& across, const Array<std::uint8_t>& lit,
                            size_t tile, Image& phase) {
  const Lattice lattice = lattice_of(phase, {1, 1});
  const size_t size = lattice.size();
  const PhaseSteps steps{lattice.rows, lattice.columns, read(down, size), read(across, size),
                         read(lit, size)};
  double* out = write(phase, size);
  released([&] { cumulative_reconstruction(steps, tile, out); });
}

// Binds a method of Integrator that reads two images and writes the phase.
template <auto Method, bool PinRim>
Ending integrate(const Image& first, const Image& second, const Image& intensity,
                 const std::array<double, 2>& weights, Image& phase, size_t iterations,
                 double tolerance, size_t threads) {
  const Lattice lattice = lattice_of(phase, weights);
  const size_t size = lattice.size();
  const std::array inputs{read(first, size), read(second, size), read(intensity, size)};
  double* out = write(phase, size);
  const Report report = released([&] {
    Integrator integrator(lattice, inputs[2], PinRim, threads);
    return (integrator.*Method)(inputs[0], inputs[1], out, {iterations, tolerance});
  });
  return {report.iterations, report.residual, report.converged};
}

}  // namespace

void register_gradients(py::module_& module) {
  module.def("integrate_cumulatively", &integrate_cumulatively, exact("down"), exact("across"),
             exact("lit"), py::arg("tile"), exact("phase"));
  const auto define = [&](const char* name, auto function, const char* first, const char* second) {
    module.def(name, function, exact(first), exact(second), exact("intensity"), py::arg("weights"),
               exact("phase"), py::arg("iterations"), py::arg("tolerance"), py::arg("threads"));
  };
  define("fit_steps", &integrate<&Integrator::fit_steps, false>, "down", "across");
  define("fill_from_rim", &integrate<&Integrator::fill, true>, "source", "rim_values");
}

}  // namespace diffphase::bindings
