#include "bindings/arrays.hpp"
#include "core/stack/stack_misfit.hpp"

namespace diffphase::bindings {
namespace {

using Floats = Array<float>;
using Waves = Array<Complex<float>>;

// A misfit, and how many rings its tables must have.
struct BoundMisfit {
  StackMisfit misfit;
  size_t rings;
};

}  // namespace

void register_stacks(py::module_& module) {
  module.def("spectral_prior",
             [](const Array<std::uint32_t>& rings, const Floats& stiffness, const Floats& inverse,
                double resolved) -> std::shared_ptr<Prior<float>> {
               return std::make_shared<SpectralPrior>(copy_of<std::vector<std::uint32_t>>(rings),
                                                      copy_of<std::vector<float>>(stiffness),
                                                      copy_of<std::vector<float>>(inverse),
                                                      resolved);
             });
  py::class_<BoundMisfit>(module, "StackMisfit")
      .def(py::init([](const Extents& grid, const Extents& frame, size_t planes,
                       const Array<std::uint32_t>& rings) {
        const auto index = copy_of<std::vector<std::uint32_t>>(rings);
        require(!index.empty(), "each mode needs a ring");
        return new BoundMisfit{{grid, frame, planes, index},
                               *std::max_element(index.begin(), index.end()) + size_t{1}};
      }))
      .def(
          "set_noise",
          [](BoundMisfit& bound, const Floats& precision) {
            bound.misfit.set_noise(read(precision, bound.misfit.frame_size()));
          },
          exact("precision"))
      .def(
          "evaluate",
          [](BoundMisfit& bound, const Floats& x, Floats& gradient, const Floats& roots,
             const OptionalArray<float>& weights, const Array<double>& plane_weights, float offset,
             float absorption_ratio, const Floats& pupil, const OptionalArray<float>& background,
             const Array<double>& planes, const Floats& tables, const Waves& down,
             const Waves& across, Array<double>& by_plane, OptionalArray<float>& by_ring,
             OptionalArray<float>& residuals, OptionalArray<float>& by_root, size_t threads) {
            StackMisfit& self = bound.misfit;
            const size_t count = self.planes();
            const size_t modes = self.modes();
            const size_t rows = self.transform().rows();
            const size_t columns = self.transform().frequencies();
            const size_t samples = count * self.frame_size();
            const size_t ring_values = count * bound.rings * sizeof(RingTerms) / sizeof(float);
            const size_t plane_values = count * sizeof(PlaneTerms) / sizeof(double);
            const auto* rings = reinterpret_cast<const RingTerms*>(read(tables, ring_values));
            std::vector<PlaneFilter> filters(count);
            for (size_t j = 0; j < count; ++j) {
              filters[j] = {rings + j * bound.rings, read(down, count * rows) + j * rows,
                            read(across, count * columns) + j * columns};
            }
            const StackTerms terms{read(roots, samples),
                                   read(weights, samples),
                                   read(plane_weights, count),
                                   offset,
                                   absorption_ratio,
                                   read(pupil, (1 + kPupilModes) * modes),
                                   read(background, 3 * self.transform().size()),
                                   reinterpret_cast<const PlaneTerms*>(read(planes, plane_values)),
                                   filters.data()};
            const StackOutputs outputs{reinterpret_cast<PlaneTerms*>(write(by_plane, plane_values)),
                                       reinterpret_cast<RingTerms*>(write(by_ring, ring_values)),
                                       bound.rings, write(residuals, samples),
                                       write(by_root, samples)};
            const size_t size = 2 * kStackImages * modes;
            const auto* from = reinterpret_cast<const Complex<float>*>(read(x, size));
            auto* to = reinterpret_cast<Complex<float>*>(write(gradient, size));
            const Cost cost =
                released([&] { return self.evaluate(terms, from, to, outputs, threads); });
            return std::make_pair(cost.misfit, cost.penalty);
          },
          exact("x"), exact("gradient"), exact("roots"), exact("weights"), exact("plane_weights"),
          py::arg("offset"), py::arg("absorption_ratio"), exact("pupil"), exact("background"),
          exact("planes"), exact("tables"), exact("down"), exact("across"), exact("by_plane"),
          exact("by_ring"), exact("residuals"), exact("by_root"), py::arg("threads"));
}

}  // namespace diffphase::bindings
