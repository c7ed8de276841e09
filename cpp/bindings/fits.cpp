#include "bindings/arrays.hpp"
#include "core/fit/model_fit.hpp"

namespace diffphase::bindings {
namespace {

template <class T>
void bind_fit(py::module_& module) {
  py::class_<ModelFit<T>>(module, class_name<T>("ModelFit").c_str())
      .def(
          "solve",
          [](const ModelFit<T>& self, const Array<T>& frames, const OptionalArray<T>& weights,
             Array<T>& unknowns, bool warm, double flux, bool difference, size_t threads) {
            const size_t outputs = self.model().outputs();
            const size_t size = self.model().unknowns();
            const size_t count = batch_size(frames, outputs);
            const T* from = read(frames, count * outputs);
            const T* shares = read(weights, outputs);
            T* to = write(unknowns, count * size);
            return collect_batch(count, threads, [&](size_t i, size_t inner) {
              return self.solve(from + i * outputs, shares, {flux, difference}, to + i * size, warm,
                                inner);
            });
          },
          exact("frames"), exact("weights"), exact("unknowns"), py::arg("warm"), py::arg("flux"),
          py::arg("difference"), py::arg("threads"));

  module.def(
      "model_fit",
      [](const std::shared_ptr<OpticalModel<T>>& model, const Array<T>& reference,
         const Array<T>& weights, const Array<T>& domain, const Array<T>& sensitivity,
         const Array<T>& divisor, Basis basis, const std::vector<double>& axis_weights,
         const FitSettings& settings) {
        const size_t size = model->unknowns();
        const RegulariserSetup<T> setup{extents_of(domain),
                                        basis,
                                        size / model->pixels(),
                                        axis_weights,
                                        read(domain, model->pixels()),
                                        read(sensitivity, size),
                                        read(divisor, size)};
        const T* anchor = read(reference, size);
        const T* shares = read(weights, model->outputs());
        return released(
            [&] { return std::make_unique<ModelFit<T>>(model, setup, anchor, shares, settings); });
      },
      py::arg("model"), exact("reference"), exact("weights"), exact("domain"), exact("sensitivity"),
      exact("divisor"), py::arg("basis"), py::arg("axis_weights"), py::arg("settings"));
}

}  // namespace

void register_fits(py::module_& module) {
  py::enum_<Loss>(module, "Loss")
      .value("linearised", Loss::linearised)
      .value("amplitude", Loss::amplitude)
      .value("plain", Loss::plain);
  py::class_<FitSettings>(module, "FitSettings")
      .def(py::init([](Loss loss, size_t iterations, double tolerance, Smoothing smoothing,
                       Smoothing ceiling, const std::vector<std::pair<double, double>>& restarts,
                       double flatness) {
             FitSettings settings{loss, {iterations, tolerance}, smoothing, ceiling, {}, flatness};
             for (const auto& [weight, gain] : restarts)
               settings.restarts.push_back({weight, gain});
             return settings;
           }),
           py::arg("loss"), py::arg("iterations"), py::arg("tolerance"), py::arg("smoothing"),
           py::arg("ceiling"), py::arg("restarts"), py::arg("flatness"));
  py::class_<FitReport>(module, "FitReport")
      .def_readonly("iterations", &FitReport::iterations)
      .def_readonly("converged", &FitReport::converged)
      .def_readonly("residual", &FitReport::residual)
      .def_readonly("unexplained", &FitReport::unexplained)
      .def_readonly("flux", &FitReport::flux)
      .def_readonly("ambiguous", &FitReport::ambiguous);
  bind_fit<double>(module);
  bind_fit<float>(module);
}

}  // namespace diffphase::bindings
