// NumPy arrays as the core takes them, and the loop over a batch.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <thread>

#include "core/base/buffer.hpp"
#include "core/base/frame_checks.hpp"
#include "core/base/thread_pool.hpp"

namespace diffphase::bindings {

namespace py = pybind11;

// Bound with exact(), so that NumPy never converts or copies behind the caller's back.
template <class T>
using Array = py::array_t<T, py::array::c_style>;
template <class T>
using OptionalArray = std::optional<Array<T>>;

inline py::arg exact(const char* name) { return py::arg(name).noconvert(); }

template <class T>
std::string class_name(const char* stem) {
  return stem + std::to_string(8 * sizeof(T));
}

template <class T>
Extents extents_of(const Array<T>& array, size_t skipped_axes = 0) {
  require(static_cast<size_t>(array.ndim()) > skipped_axes, "an array has too few axes");
  return Extents(array.shape() + skipped_axes, array.shape() + array.ndim());
}

template <class T>
const T* read(const Array<T>& array, size_t size) {
  require(static_cast<size_t>(array.size()) == size, "an array has the wrong size");
  require(reinterpret_cast<std::uintptr_t>(array.data()) % alignof(T) == 0,
          "an array is misaligned");
  return array.data();
}

template <class T>
const T* read(const OptionalArray<T>& array, size_t size) {
  return array ? read(*array, size) : nullptr;
}

template <class T>
T* write(Array<T>& array, size_t size) {
  read(array, size);
  return array.mutable_data();
}

template <class T>
T* write(OptionalArray<T>& array, size_t size) {
  return array ? write(*array, size) : nullptr;
}

template <class Vector, class T>
Vector copy_of(const Array<T>& array) {
  const T* values = read(array, static_cast<size_t>(array.size()));
  return Vector(values, values + array.size());
}

template <class T>
size_t batch_size(const Array<T>& array, size_t item_size) {
  return static_cast<size_t>(array.size()) / item_size;
}

// Python ends a thread that asks for the GIL during shutdown by unwinding it, which would abort
// in a destructor. A daemon thread that is caught so sleeps until the process is gone.
inline void take_gil(PyThreadState* thread) noexcept {
  try {
    PyEval_RestoreThread(thread);
  } catch (...) {
    for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
  }
}

// Gives up the GIL while it lives; Ctrl-C reaches the thread at its next check_interrupt().
class WithoutGil {
 public:
  WithoutGil() : interruptible_(poll) { thread_ = PyEval_SaveThread(); }
  WithoutGil(const WithoutGil&) = delete;
  WithoutGil& operator=(const WithoutGil&) = delete;
  ~WithoutGil() { take_gil(thread_); }

 private:
  static void poll() {
    take_gil(thread_);
    std::optional<py::error_already_set> error;
    if (PyErr_CheckSignals() != 0) error.emplace();
    PyEval_SaveThread();
    if (error) throw py::error_already_set(*error);
  }

  static inline thread_local PyThreadState* thread_ = nullptr;
  InterruptScope interruptible_;
};

template <class Work>
auto released(const Work& work) {
  const WithoutGil scope;
  return work();
}

// Calls item(index, threads for that item): threads share a batch, or else the one item.
template <class Item>
void run_batch(size_t count, size_t threads, const Item& item) {
  released([&] {
    if (count == 1) return item(0, threads);
    run_tasks(count, threads, [&](size_t index) {
      check_interrupt();
      try {
        item(index, 1);
      } catch (const BadFrame& error) {
        throw BadFrame("item " + std::to_string(index) + " of the batch: " + error.what());
      }
    });
  });
}

// The same, keeping what each item returns.
template <class Item>
auto collect_batch(size_t count, size_t threads, const Item& item) {
  std::vector<decltype(item(0, threads))> reports(count);
  run_batch(count, threads,
            [&](size_t index, size_t inner) { reports[index] = item(index, inner); });
  return reports;
}

void register_multipliers(py::module_& module);
void register_model(py::module_& module);
void register_blocks(py::module_& module);
void register_fits(py::module_& module);
void register_control(py::module_& module);
void register_gradients(py::module_& module);
void register_transport(py::module_& module);
void register_stacks(py::module_& module);

}  // namespace diffphase::bindings
