#include "bindings/arrays.hpp"
#include "core/search/model_fit.hpp"

namespace diffphase::bindings {
namespace {

template <class T>
void bind_fit(py::module_& module) {
  py::class_<ModelFit<T>>(module, class_name<T>("ModelFit").c_str())
      .def(
          "solve",
          [](const ModelFit<T>& self, const Array<T>& frames, const OptionalArray<T>& weights,
             Array<T>& unknowns, bool warm, double flux, bool difference, size_t threads,
             bool shared_flux) {
            const size_t outputs = self.model().outputs();
            const size_t size = self.model().unknowns();
            const size_t count = batch_size(frames, outputs);
            const T* from = read(frames, count * outputs);
            const T* shares = read(weights, outputs);
            T* to = write(unknowns, count * size);
            return collect_batch(count, threads, [&](size_t i, size_t inner) {
              return self.solve(from + i * outputs, shares, {flux, difference, shared_flux},
                                to + i * size, warm, inner);
            });
          },
          exact("frames"), exact("weights"), exact("unknowns"), py::arg("warm"), py::arg("flux"),
          py::arg("difference"), py::arg("threads"), py::arg("shared_flux") = false);

  module.def(
      "model_fit",
      [](const std::shared_ptr<Model<T>>& model, const std::vector<Block<T>>& blocks,
         const Array<T>& lit, const Array<T>& weights, Loss loss, Search search, size_t iterations,
         double tolerance) {
        const T* inside = read(lit, model->light().phases());
        const T* shares = read(weights, model->outputs());
        const FitSettings settings{loss, search, {iterations, tolerance}};
        return released(
            [&] { return std::make_unique<ModelFit<T>>(model, blocks, inside, shares, settings); });
      },
      py::arg("model"), py::arg("blocks"), exact("lit"), exact("weights"), py::arg("loss"),
      py::arg("search"), py::arg("iterations"), py::arg("tolerance"));
}

}  // namespace

void register_fits(py::module_& module) {
  py::enum_<Loss>(module, "Loss")
      .value("linearised", Loss::linearised)
      .value("amplitude", Loss::amplitude)
      .value("plain", Loss::plain);
  py::enum_<Search>(module, "Search")
      .value("fixed_steps", Search::fixed_steps)
      .value("descent", Search::descent)
      .value("sensor", Search::sensor);
  py::class_<FitReport>(module, "FitReport")
      .def_readonly("iterations", &FitReport::iterations)
      .def_readonly("converged", &FitReport::converged)
      .def_readonly("residual", &FitReport::residual)
      .def_readonly("unexplained", &FitReport::unexplained)
      .def_readonly("flux", &FitReport::flux)
      .def_readonly("ambiguity", &FitReport::ambiguity)
      .def_readonly("smoothing", &FitReport::smoothing);
  bind_fit<double>(module);
  bind_fit<float>(module);
}

}  // namespace diffphase::bindings
