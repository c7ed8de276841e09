#include "bindings/arrays.hpp"
#include "core/fit/minimiser.hpp"
#include "core/fit/smoothness.hpp"

namespace diffphase::bindings {
namespace {

// An objective that Python puts together from the model's gradients. It holds the GIL.
template <class T>
class Callback final : public Objective<T> {
 public:
  Callback(py::function function, size_t size, Scales scales)
      : function_(std::move(function)),
        scales_(scales),
        point_(static_cast<py::ssize_t>(size)),
        gradient_(static_cast<py::ssize_t>(size)) {}

  Cost evaluate(const T* x, T* gradient) override {
    std::copy_n(x, point_.size(), point_.mutable_data());
    const auto [misfit, penalty] =
        py::cast<std::pair<double, double>>(function_(point_, gradient_));
    std::copy_n(gradient_.data(), gradient_.size(), gradient);
    return {misfit, penalty};
  }
  [[nodiscard]] Scales scales() const override { return scales_; }

 private:
  py::function function_;
  Scales scales_;
  Array<T> point_, gradient_;
};

template <class T>
void bind_priors(py::module_& module) {
  const py::class_<Prior<T>, std::shared_ptr<Prior<T>>> prior(module,
                                                              class_name<T>("Prior").c_str());
  py::class_<SmoothnessPrior<T>, Prior<T>, std::shared_ptr<SmoothnessPrior<T>>>(
      module, class_name<T>("SmoothnessPrior").c_str())
      .def("halving_weight", &SmoothnessPrior<T>::halving_weight)
      .def("uncertainty", &SmoothnessPrior<T>::uncertainty)
      .def("resolved",
           [](const SmoothnessPrior<T>& self, double weight) { return self.resolved(weight, 1); })
      .def("roughness",
           [](const SmoothnessPrior<T>& self, const Array<T>& x) {
             return self.add_penalty(read(x, self.size()), {}, nullptr);
           })
      .def("precondition", [](const SmoothnessPrior<T>& self, Array<T>& x, double weight) {
        T* values = write(x, self.size());
        self.precondition(values, values, {weight}, 1);
      });
  module.def(
      "smoothness",
      [](const Array<T>& domain, const Array<T>& sensitivity, const Array<T>& divisor, Basis basis,
         const std::vector<double>& axis_weights, const OptionalArray<std::uint8_t>& islands,
         const std::vector<double>& piston_sensitivity) {
        const auto size = static_cast<size_t>(domain.size());
        return std::make_shared<SmoothnessPrior<T>>(SmoothnessSetup<T>{
            extents_of(domain), basis, axis_weights, read(domain, size), read(sensitivity, size),
            read(divisor, size), read(islands, size), piston_sensitivity});
      },
      exact("domain"), exact("sensitivity"), exact("divisor"), py::arg("basis"),
      py::arg("axis_weights"), exact("islands"), py::arg("piston_sensitivity"));
  module.def(
      "ridge",
      [](const Array<T>& sensitivity, const Array<T>& stiffness,
         double reach) -> std::shared_ptr<Prior<T>> {
        const auto size = static_cast<size_t>(sensitivity.size());
        return std::make_shared<Ridge<T>>(read(sensitivity, size), read(stiffness, size), size,
                                          reach);
      },
      exact("sensitivity"), exact("stiffness"), py::arg("reach"));
}

template <class T>
void bind_blocks(py::module_& module) {
  bind_priors<T>(module);
  const py::class_<Block<T>> block(module, class_name<T>("Block").c_str());
  module.def("block", [](const std::string& name, const std::shared_ptr<Prior<T>>& prior,
                         size_t copies, double weight, double max_weight) {
    return Block<T>{name, prior, copies, weight, max_weight};
  });
  module.def(
      "minimise",
      [](const py::function& function, const std::vector<Block<T>>& blocks, Array<T>& x,
         double samples, size_t iterations, double negligible, size_t memory, size_t threads) {
        const Unknowns<T> unknowns(blocks);
        Callback<T> objective(function, unknowns.size(), {samples});
        Schedule schedule{unknowns.first_strengths()};
        schedule.negligible = negligible;
        const Outcome outcome =
            Minimiser<T>(unknowns, memory)
                .run(objective, write(x, unknowns.size()), schedule, {iterations, 0}, threads);
        py::dict weights;
        for (size_t b = 0; b < blocks.size(); ++b) {
          weights[blocks[b].name.c_str()] = outcome.strengths[b].weight;
        }
        return py::make_tuple(outcome.iterations, outcome.converged, outcome.squares, outcome.total,
                              outcome.variance, weights);
      },
      py::arg("objective"), py::arg("blocks"), exact("x"), py::arg("samples"),
      py::arg("iterations"), py::arg("negligible"), py::arg("memory"), py::arg("threads"));
}

}  // namespace

void register_blocks(py::module_& module) {
  bind_blocks<double>(module);
  bind_blocks<float>(module);
}

}  // namespace diffphase::bindings
