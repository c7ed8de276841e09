#include "core/instrument/model.hpp"

#include "bindings/arrays.hpp"

namespace diffphase::bindings {
namespace {

using Box = std::array<size_t, 4>;  // first row, rows, first column, columns

Window window_of(const Box& box) { return {{box[0], box[1]}, {box[2], box[3]}}; }

// The model linearised at one point, which can be moved without new memory.
template <class T>
struct Linearisation {
  std::shared_ptr<const Model<T>> model;
  typename Model<T>::State state;
  Buffer<T> point;

  void move_to(const Array<T>& unknowns, Array<T>& out, size_t threads) {
    const T* x = read(unknowns, model->unknowns());
    T* to = write(out, model->outputs());
    point.assign(x, x + model->unknowns());
    released([&] { model->evaluate(x, to, &state, threads); });
  }

  void jacobian(const Array<T>& step, Array<T>& out, size_t threads) const {
    const T* from = read(step, model->unknowns());
    T* to = write(out, model->outputs());
    released([&] { model->jacobian(state, from, to, threads); });
  }

  void adjoint(const Array<T>& frames, Array<T>& out, size_t threads,
               const py::kwargs& sums) const {
    size_t known = 0;
    const auto term = [&]<class Value>(Value*& place, const char* name, size_t size) {
      if (!sums.contains(name)) return;
      require(size > 0 && Array<Value>::check_(sums[name]), "a gradient does not fit the model");
      auto array = py::reinterpret_borrow<Array<Value>>(sums[name]);
      place = write(array, size);
      ++known;
    };
    const size_t channels = model->layout().channels.size();
    const CameraTerms<T>& camera = model->camera().terms();
    TermGradients<T> terms;
    term(terms.amplitude, "amplitude", model->light().pixels());
    term(terms.resting, "resting", model->light().pixels());
    term(terms.masks, "masks", model->optics().mask_size());
    term(terms.tilts, "tilts", 2 * channels);
    term(terms.weights, "weights", channels);
    term(terms.taps, "taps", camera.taps.size());
    term(terms.gain, "gain", camera.gain.size());
    term(terms.background, "background", camera.background.size());
    require(known == sums.size(), "the model has no such term");
    const T* from = read(frames, model->outputs());
    T* to = write(out, model->unknowns());
    released([&] { model->adjoint(state, from, to, threads, terms, point.data()); });
  }
};

template <class T>
void bind_terms(py::class_<Model<T>, std::shared_ptr<Model<T>>>& model) {
  model
      .def(
          "set_light",
          [](Model<T>& self, const Array<T>& amplitude, const OptionalArray<T>& resting) {
            const size_t size = self.light().pixels();
            self.set_light(read(amplitude, size), read(resting, size));
          },
          exact("amplitude"), exact("resting"))
      .def(
          "set_masks",
          [](Model<T>& self, const Array<Complex<T>>& masks) {
            self.set_masks(read(masks, self.optics().mask_size()));
          },
          exact("masks"))
      .def(
          "set_channels",
          [](Model<T>& self, const Array<double>& values) {
            self.set_channels(read(values, 3 * self.layout().channels.size()));
          },
          exact("values"))
      .def(
          "set_camera",
          [](Model<T>& self, const Array<T>& taps, const Array<T>& gain,
             const Array<T>& background) {
            self.set_camera({extents_of(taps).back(), copy_of<Buffer<T>>(taps),
                             copy_of<Buffer<T>>(gain), copy_of<Buffer<T>>(background)});
          },
          exact("taps"), exact("gain"), exact("background"))
      .def(
          "unpack_masks",
          [](const Model<T>& self, const Array<Complex<T>>& packed, Array<Complex<T>>& out) {
            const size_t size = self.optics().mask_size();
            self.optics().unpack(read(packed, size), write(out, size));
          },
          exact("packed"), exact("out"));
}

template <class T>
void bind_model(py::module_& module) {
  py::class_<Linearisation<T>>(module, class_name<T>("Linearisation").c_str())
      .def("move_to", &Linearisation<T>::move_to, exact("unknowns"), exact("out"),
           py::arg("threads"))
      .def("jacobian", &Linearisation<T>::jacobian, exact("step"), exact("out"), py::arg("threads"))
      .def("adjoint", &Linearisation<T>::adjoint, exact("frames"), exact("out"),
           py::arg("threads"));

  py::class_<Model<T>, std::shared_ptr<Model<T>>> model(module, class_name<T>("Model").c_str());
  bind_terms<T>(model);
  model
      .def(
          "evaluate",
          [](const Model<T>& self, const Array<T>& unknowns, Array<T>& out, size_t threads) {
            const size_t count = batch_size(unknowns, self.unknowns());
            const T* from = read(unknowns, count * self.unknowns());
            T* to = write(out, count * self.outputs());
            run_batch(count, threads, [&](size_t i, size_t inner) {
              const T* x = from + i * self.unknowns();
              require_finite(total_of(x, self.unknowns(), inner));
              self.evaluate(x, to + i * self.outputs(), nullptr, inner);
            });
          },
          exact("unknowns"), exact("out"), py::arg("threads"))
      .def(
          "linearise",
          [](const std::shared_ptr<Model<T>>& self, const Array<T>& unknowns, Array<T>& out,
             size_t threads) {
            Linearisation<T> linearisation{self, self->make_state(), {}};
            linearisation.move_to(unknowns, out, threads);
            return linearisation;
          },
          exact("unknowns"), exact("out"), py::arg("threads"));

  module.def(
      "optical_model",
      [](const Array<T>& amplitude, const Array<Complex<T>>& masks,
         const std::vector<Channel>& channels, const Box& source, const Box& view, size_t binning,
         bool free_amplitude, const py::sequence& refinements) {
        Layout layout{extents_of(masks, 1), window_of(source), window_of(view), binning,
                      free_amplitude,       channels};
        const T* values = read(amplitude, layout.source.size());
        std::vector<Refinement<T>> maps;
        for (const py::handle matrix : refinements) {
          using Indices = std::vector<std::uint32_t>;
          using Converted = py::array_t<std::uint32_t, py::array::c_style | py::array::forcecast>;
          maps.push_back({matrix.attr("shape")[py::int_(1)].cast<size_t>(),
                          copy_of<Indices>(Array<std::uint32_t>(Converted(matrix.attr("indptr")))),
                          copy_of<Indices>(Array<std::uint32_t>(Converted(matrix.attr("indices")))),
                          copy_of<std::vector<T>>(Array<T>(matrix.attr("data")))});
        }
        return std::make_shared<Model<T>>(std::move(layout), std::move(maps), values, masks.data(),
                                          static_cast<size_t>(masks.shape(0)));
      },
      exact("amplitude"), exact("masks"), py::arg("channels"), py::arg("source"), py::arg("view"),
      py::arg("binning") = 1, py::arg("free_amplitude") = false,
      py::arg("refinements") = py::tuple());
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
