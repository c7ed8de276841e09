#include "bindings/arrays.hpp"
#include "core/instrument/optical_model.hpp"

namespace diffphase::bindings {
namespace {

using Box = std::array<size_t, 4>;  // first row, rows, first column, columns

Window window_of(const Box& box) { return {{box[0], box[1]}, {box[2], box[3]}}; }

// The model linearised at one point.
template <class T>
struct Linearisation {
  std::shared_ptr<const OpticalModel<T>> model;
  typename OpticalModel<T>::State state;
};

template <class T>
void bind_linearisation(py::module_& module) {
  py::class_<Linearisation<T>>(module, class_name<T>("Linearisation").c_str())
      .def(
          "jacobian",
          [](const Linearisation<T>& self, const Array<T>& step, Array<T>& out, size_t threads) {
            const T* from = read(step, self.model->unknowns());
            T* to = write(out, self.model->outputs());
            released([&] { self.model->jacobian(self.state, from, to, threads); });
          },
          exact("step"), exact("out"), py::arg("threads"))
      .def(
          "adjoint",
          [](const Linearisation<T>& self, const Array<T>& frames, Array<T>& out, size_t threads) {
            const T* from = read(frames, self.model->outputs());
            T* to = write(out, self.model->unknowns());
            released([&] { self.model->adjoint(self.state, from, to, threads); });
          },
          exact("frames"), exact("out"), py::arg("threads"));
}

template <class T>
void bind_model(py::module_& module) {
  using Model = OpticalModel<T>;
  bind_linearisation<T>(module);
  py::class_<Model, std::shared_ptr<Model>>(module, class_name<T>("OpticalModel").c_str())
      .def(
          "evaluate",
          [](const Model& self, const Array<T>& unknowns, Array<T>& out, size_t threads) {
            const size_t count = batch_size(unknowns, self.unknowns());
            const T* from = read(unknowns, count * self.unknowns());
            T* to = write(out, count * self.outputs());
            run_batch(count, threads, [&](size_t i, size_t inner) {
              const T* x = from + i * self.unknowns();
              require_finite(sum(self.unknowns(), inner, [=](size_t j) { return x[j]; }));
              self.evaluate(x, to + i * self.outputs(), nullptr, inner);
            });
          },
          exact("unknowns"), exact("out"), py::arg("threads"))
      .def(
          "linearise",
          [](const std::shared_ptr<Model>& self, const Array<T>& unknowns, Array<T>& out,
             size_t threads) {
            const T* x = read(unknowns, self->unknowns());
            T* to = write(out, self->outputs());
            Linearisation<T> linearisation{self, self->make_state()};
            released([&] { self->evaluate(x, to, &linearisation.state, threads); });
            return linearisation;
          },
          exact("unknowns"), exact("out"), py::arg("threads"));

  module.def(
      "optical_model",
      [](const Array<T>& amplitude, const Array<Complex<T>>& masks,
         const std::vector<Channel>& channels, const Box& source, const Box& view, size_t binning,
         bool free_amplitude) {
        Optics optics{extents_of(masks, 1), window_of(source), window_of(view), binning,
                      free_amplitude,       channels};
        const T* values = read(amplitude, optics.source.size());
        return std::make_shared<Model>(std::move(optics), values, masks.data(),
                                       static_cast<size_t>(masks.shape(0)));
      },
      exact("amplitude"), exact("masks"), py::arg("channels"), py::arg("source"), py::arg("view"),
      py::arg("binning") = 1, py::arg("free_amplitude") = false);
}

}  // namespace

void register_model(py::module_& module) {
  py::class_<Channel>(module, "Channel")
      .def(py::init<size_t, size_t, double, double, double, double>(), py::arg("mask") = 0,
           py::arg("frame") = 0, py::arg("weight") = 1.0, py::arg("phase_scale") = 1.0,
           py::arg("tilt_rows") = 0.0, py::arg("tilt_columns") = 0.0);
  bind_model<double>(module);
  bind_model<float>(module);
}

}  // namespace diffphase::bindings
