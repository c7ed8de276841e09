#include "bindings/arrays.hpp"
#include "core/control/modal_filter.hpp"

namespace diffphase::bindings {
namespace {

template <class T>
void bind_modal_filter(py::module_& module) {
  py::class_<ModalFilter<T>>(module, class_name<T>("ModalFilter").c_str())
      .def(
          "apply",
          [](const ModalFilter<T>& self, const Array<T>& frames, Array<T>& out, size_t threads) {
            const size_t count = batch_size(frames, self.pixels());
            const T* from = read(frames, count * self.pixels());
            T* to = write(out, count * self.modes());
            run_batch(count, threads, [&](size_t i, size_t inner) {
              self.apply(from + i * self.pixels(), to + i * self.modes(), inner);
            });
          },
          exact("frames"), exact("out"), py::arg("threads"));
  module.def(
      "modal_filter",
      [](const Array<T>& weights, const Array<T>& zero, const Array<T>& down,
         const Array<T>& across, const Array<std::uint32_t>& chosen,
         const Array<MatrixWord<T>>& matrix, const Array<T>& scales) {
        const Extents frame = extents_of(weights);
        return std::make_unique<ModalFilter<T>>(
            ModalTerms<T>{frame.front(), frame.back(), copy_of<Buffer<T>>(weights),
                          copy_of<Buffer<T>>(zero), copy_of<Buffer<T>>(down),
                          copy_of<Buffer<T>>(across), copy_of<std::vector<std::uint32_t>>(chosen),
                          copy_of<Buffer<MatrixWord<T>>>(matrix), copy_of<Buffer<T>>(scales)});
      },
      exact("weights"), exact("zero"), exact("down"), exact("across"), exact("chosen"),
      exact("matrix"), exact("scales"));
}

}  // namespace

void register_control(py::module_& module) {
  module.attr("MODAL_TILE") = kModalTile;
  bind_modal_filter<double>(module);
  bind_modal_filter<float>(module);
}

}  // namespace diffphase::bindings
