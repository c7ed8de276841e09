#include "core/base/loops.hpp"

namespace diffphase {

#if defined(__x86_64__) && !defined(__SANITIZE_ADDRESS__)
bool has_avx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#endif

double run_parts(size_t count, size_t cost, size_t threads, PartRef part) {
  constexpr size_t most_parts = 32;
  constexpr size_t elements_per_part = 16384;
  if (count == 0) return 0;
  const size_t parts =
      std::clamp(count * cost / elements_per_part, size_t{1}, std::min(count, most_parts));
  if (parts == 1) return part.call(part.callable, 0, count);
  std::array<double, most_parts> sums{};
  run_tasks(parts, threads, [&](size_t index) {
    sums[index] = part.call(part.callable, count * index / parts, count * (index + 1) / parts);
  });
  return std::accumulate(sums.begin(), sums.end(), 0.0);
}

template <class T>
double dot(const T* a, const T* b, size_t count, size_t threads) {
  return sum(count, threads, [=](size_t i) { return a[i] * b[i]; });
}

template <class T>
double total_of(const T* values, size_t count, size_t threads) {
  return sum(count, threads, [=](size_t i) { return values[i]; });
}

template <class T>
void add_scaled(T* target, double factor, const T* source, size_t count, size_t threads) {
  for_each(count, threads,
           [=, scale = static_cast<T>(factor)](size_t i) { target[i] += scale * source[i]; });
}

template <class T>
void set_scaled(T* out, double factor, const T* source, size_t count, size_t threads) {
  for_each(count, threads,
           [=, scale = static_cast<T>(factor)](size_t i) { out[i] = scale * source[i]; });
}

template double dot(const float*, const float*, size_t, size_t);
template double dot(const double*, const double*, size_t, size_t);
template double total_of(const float*, size_t, size_t);
template double total_of(const double*, size_t, size_t);
template void add_scaled(float*, double, const float*, size_t, size_t);
template void add_scaled(double*, double, const double*, size_t, size_t);
template void set_scaled(float*, double, const float*, size_t, size_t);
template void set_scaled(double*, double, const double*, size_t, size_t);

}  // namespace diffphase
