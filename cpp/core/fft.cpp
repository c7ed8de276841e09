#include "core/fft.hpp"

#include <fftw3.h>
#include <pthread.h>

#include <climits>
#include <mutex>

namespace diffphase {
namespace {

// FFTW's planner is not thread-safe. A fork waits for it, so that the child finds it at rest.
std::mutex& planner_mutex() {
  static std::mutex* const mutex = [] {
    pthread_atfork([] { mutex->lock(); }, [] { mutex->unlock(); }, [] { mutex->unlock(); });
    return new std::mutex;
  }();
  return *mutex;
}

template <class T>
struct Fftw;

template <>
struct Fftw<double> {
  using Number = fftw_complex;
  using Plan = fftw_plan;
  static constexpr auto plan = fftw_plan_dft;
  static constexpr auto execute = fftw_execute_dft;
  static constexpr auto destroy = fftw_destroy_plan;
  static constexpr auto forget = fftw_forget_wisdom;
};

template <>
struct Fftw<float> {
  using Number = fftwf_complex;
  using Plan = fftwf_plan;
  static constexpr auto plan = fftwf_plan_dft;
  static constexpr auto execute = fftwf_execute_dft;
  static constexpr auto destroy = fftwf_destroy_plan;
  static constexpr auto forget = fftwf_forget_wisdom;
};

template <class T>
auto* numbers(Complex<T>* block) {
  return reinterpret_cast<typename Fftw<T>::Number*>(block);
}

}  // namespace

template <class T>
typename Fft<T>::Plan Fft<T>::plan(const Extents& extents, int sign) {
  const size_t count = element_count(extents);
  require(count > 0 && count <= INT_MAX, "a transform takes 1 to 2^31 - 1 samples");
  std::vector<int> lengths;
  lengths.reserve(extents.size());
  for (const size_t extent : extents) lengths.push_back(static_cast<int>(extent));
  Buffer<Complex<T>> in(count);
  Buffer<Complex<T>> out(count);

  const std::lock_guard lock(planner_mutex());
  // On contiguous lines the estimated plan is nearly as fast as a measured one, costs no time,
  // and rounds the same way in every process.
  void* handle = Fftw<T>::plan(static_cast<int>(lengths.size()), lengths.data(), numbers(in.data()),
                               numbers(out.data()), sign, FFTW_ESTIMATE | FFTW_DESTROY_INPUT);
  Fftw<T>::forget();  // Its notes on past sizes would otherwise grow without bound.
  if (handle == nullptr) throw std::runtime_error("FFTW cannot plan this transform");
  return Plan(handle, [](void* finished) {
    const std::lock_guard destroy_lock(planner_mutex());
    Fftw<T>::destroy(static_cast<typename Fftw<T>::Plan>(finished));
  });
}

template <class T>
Fft<T>::Fft(const Extents& extents)
    : forward_(plan(extents, FFTW_FORWARD)), backward_(plan(extents, FFTW_BACKWARD)) {}

template <class T>
void Fft<T>::forward(Complex<T>* in, Complex<T>* out) const {
  Fftw<T>::execute(static_cast<typename Fftw<T>::Plan>(forward_.get()), numbers(in), numbers(out));
}

template <class T>
void Fft<T>::backward(Complex<T>* in, Complex<T>* out) const {
  Fftw<T>::execute(static_cast<typename Fftw<T>::Plan>(backward_.get()), numbers(in), numbers(out));
}

template class Fft<float>;
template class Fft<double>;

}  // namespace diffphase
