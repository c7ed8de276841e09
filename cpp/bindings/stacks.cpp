#include "bindings/arrays.hpp"
#include "core/stack/stack_misfit.hpp"

namespace diffphase::bindings {
namespace {

using Floats = Array<float>;
using Waves = Array<Complex<float>>;

template <class T>
std::vector<T> copied(const Array<T>& array) {
  const T* values = read(array, static_cast<size_t>(array.size()));
  return {values, values + array.size()};
}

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
               return std::make_shared<SpectralPrior>(copied(rings), copied(stiffness),
                                                      copied(inverse), resolved);
             });
  py::class_<BoundMisfit>(module, "StackMisfit")
      .def(py::init([](const Extents& grid, const Extents& frame, size_t planes,
                       const Array<std::uint32_t>& rings) {
        const auto index = copied(rings);
        require(!index.empty(), "each mode needs a ring");
        return new BoundMisfit{{grid, frame, planes, index},
                               *std::max_element(index.begin(), index.end()) + size_t{1}};
      }))
      .def(
          "evaluate",
          [](BoundMisfit& bound, const Floats& x, Floats& gradient, const Floats& roots,
             const OptionalArray<float>& weights, const Floats& pupil,
             const std::array<double, 5>& numbers, const Array<double>& planes,
             const Floats& tables, const Waves& down, const Waves& across,
             OptionalArray<double>& by_plane, OptionalArray<float>& residuals, size_t threads) {
            StackMisfit& self = bound.misfit;
            const size_t count = self.planes();
            const size_t modes = self.modes();
            const size_t rows = self.transform().rows();
            const size_t columns = self.transform().frequencies();
            const size_t samples = count * self.frame_size();
            const auto* rings =
                reinterpret_cast<const RingTerms*>(read(tables, 4 * count * bound.rings));
            std::vector<PlaneFilter> filters(count);
            for (size_t j = 0; j < count; ++j) {
              filters[j] = {rings + j * bound.rings, read(down, count * rows) + j * rows,
                            read(across, count * columns) + j * columns};
            }
            const auto [offset, tie, steepness, flatness, softness] = numbers;
            const float* shapes = read(pupil, 3 * modes);
            const StackTerms terms{read(roots, samples),
                                   read(weights, samples),
                                   static_cast<float>(offset),
                                   static_cast<float>(tie),
                                   shapes,
                                   shapes + modes,
                                   shapes + 2 * modes,
                                   static_cast<float>(steepness),
                                   reinterpret_cast<const PlaneTerms*>(read(planes, 3 * count)),
                                   filters.data(),
                                   flatness,
                                   softness};
            const size_t size = 2 * kStackImages * modes;
            const auto* from = reinterpret_cast<const Complex<float>*>(read(x, size));
            auto* to = reinterpret_cast<Complex<float>*>(write(gradient, size));
            auto* slopes = reinterpret_cast<PlaneGradient*>(write(by_plane, 6 * count));
            float* left = write(residuals, samples);
            const Cost cost =
                released([&] { return self.evaluate(terms, from, to, slopes, left, threads); });
            return std::make_pair(cost.misfit, cost.penalty);
          },
          exact("x"), exact("gradient"), exact("roots"), exact("weights"), exact("pupil"),
          py::arg("numbers"), exact("planes"), exact("tables"), exact("down"), exact("across"),
          exact("by_plane"), exact("residuals"), py::arg("threads"));
}

}  // namespace diffphase::bindings
