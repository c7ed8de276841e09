#include "core/fourier/fft.hpp"

#include <fftw3.h>
#include <pthread.h>

#include <algorithm>
#include <array>
#include <climits>
#include <mutex>
#include <utility>

namespace diffphase {
namespace {

constexpr size_t kCachedPlans = 32;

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
struct Fft<T>::Plans {
  // The caller holds the planner's mutex.
  Plans(const Extents& block, Planning planning) : extents(block) {
    const size_t count = element_count(extents);
    require(count > 0 && count <= INT_MAX, "a transform takes 1 to 2^31 - 1 samples");
    const std::vector<int> lengths(extents.begin(), extents.end());
    Buffer<Complex<T>> in(count);
    Buffer<Complex<T>> out(count);
    const unsigned flags =
        FFTW_DESTROY_INPUT | (planning == Planning::measure ? FFTW_MEASURE : FFTW_ESTIMATE);
    const auto plan = [&](int sign) {
      return Fftw<T>::plan(static_cast<int>(lengths.size()), lengths.data(), numbers(in.data()),
                           numbers(out.data()), sign, flags);
    };
    forward = plan(FFTW_FORWARD);
    backward = plan(FFTW_BACKWARD);
    Fftw<T>::forget();  // FFTW's notes would grow without bound, and colour later estimates.
    if (forward == nullptr || backward == nullptr)
      throw std::runtime_error("FFTW cannot plan this transform");
  }
  Plans(const Plans&) = delete;
  Plans& operator=(const Plans&) = delete;
  ~Plans() {
    const std::lock_guard lock(planner_mutex());
    Fftw<T>::destroy(forward);
    Fftw<T>::destroy(backward);
  }

  Extents extents;
  typename Fftw<T>::Plan forward;
  typename Fftw<T>::Plan backward;
};

template <class T>
Fft<T>::Fft(const Extents& extents, Planning planning) {
  std::shared_ptr<const Plans> evicted;  // outlives the lock, which its destructor takes
  const std::lock_guard lock(planner_mutex());
  if (planning == Planning::estimate) {
    plans_ = std::make_shared<Plans>(extents, planning);
    return;
  }
  // The most recently used measured plans, newest first.
  static auto& recent = *new std::array<std::shared_ptr<const Plans>, kCachedPlans>;
  auto slot = std::find_if(recent.begin(), recent.end(),
                           [&](const auto& plans) { return plans && plans->extents == extents; });
  if (slot == recent.end())
    evicted = std::exchange(*--slot, std::make_shared<Plans>(extents, planning));
  std::rotate(recent.begin(), slot, slot + 1);
  plans_ = recent.front();
}

template <class T>
void Fft<T>::forward(Complex<T>* in, Complex<T>* out) const {
  Fftw<T>::execute(plans_->forward, numbers(in), numbers(out));
}

template <class T>
void Fft<T>::backward(Complex<T>* in, Complex<T>* out) const {
  Fftw<T>::execute(plans_->backward, numbers(in), numbers(out));
}

template class Fft<float>;
template class Fft<double>;

}  // namespace diffphase
