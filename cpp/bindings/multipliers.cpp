#include "bindings/arrays.hpp"
#include "core/fourier/fourier_filter.hpp"

namespace diffphase::bindings {
namespace {

template <class Multiplier, class Value>
void bind_apply(py::module_& module, const std::string& name) {
  py::class_<Multiplier>(module, name.c_str())
      .def(
          "apply",
          [](const Multiplier& self, const Array<Value>& values, Array<Value>& out,
             size_t threads) {
            const size_t size = self.size();
            const size_t count = batch_size(values, size);
            const Value* from = read(values, count * size);
            Value* to = write(out, count * size);
            run_batch(count, threads, [&](size_t i, size_t inner) {
              self.apply(from + i * size, to + i * size, inner);
            });
          },
          exact("values"), exact("out"), py::arg("threads"));
}

template <class T>
void bind_multipliers(py::module_& module) {
  bind_apply<RealMultiplier<T>, T>(module, class_name<T>("RealMultiplier"));
  module.def(
      "real_multiplier",
      [](const Array<T>& real, const OptionalArray<T>& imaginary, Basis basis) {
        const Extents extents = extents_of(real);
        return std::make_unique<RealMultiplier<T>>(extents, basis, real.data(),
                                                   read(imaginary, element_count(extents)));
      },
      exact("real"), exact("imaginary"), py::arg("basis"));

  bind_apply<ComplexMultiplier<T>, Complex<T>>(module, class_name<T>("ComplexMultiplier"));
  module.def(
      "complex_multiplier",
      [](const Array<Complex<T>>& symbol) {
        return std::make_unique<ComplexMultiplier<T>>(extents_of(symbol), symbol.data());
      },
      exact("symbol"));
}

template <class T>
void bind_filter(py::module_& module) {
  py::class_<FourierFilter<T>>(module, class_name<T>("FourierFilter").c_str())
      .def(
          "reconstruct",
          [](const FourierFilter<T>& self, const Array<T>& frames, Array<T>& out, double flux,
             bool difference, size_t threads) {
            const size_t size = self.size();
            const size_t count = batch_size(frames, size);
            const T* from = read(frames, count * size);
            T* to = write(out, count * size);
            return collect_batch(count, threads, [&](size_t i, size_t inner) {
              return self.reconstruct(from + i * size, to + i * size, {flux, difference}, inner);
            });
          },
          exact("frames"), exact("out"), py::arg("flux"), py::arg("difference"),
          py::arg("threads"));
  module.def(
      "fourier_filter",
      [](const Array<T>& real, const OptionalArray<T>& imaginary, const Array<T>& reference,
         const OptionalArray<T>& support) {
        const Extents extents = extents_of(real);
        const size_t size = element_count(extents);
        return std::make_unique<FourierFilter<T>>(extents, real.data(), read(imaginary, size),
                                                  read(reference, size), read(support, size));
      },
      exact("real"), exact("imaginary"), exact("reference"), exact("support"));
}

}  // namespace

void register_multipliers(py::module_& module) {
  py::enum_<Basis>(module, "Basis")
      .value("fourier", Basis::fourier)
      .value("cosine", Basis::cosine)
      .value("sine", Basis::sine);
  bind_multipliers<double>(module);
  bind_multipliers<float>(module);
  bind_filter<double>(module);
  bind_filter<float>(module);
}

}  // namespace diffphase::bindings
