// Loops that use the processor's widest supported vectors and the thread pool.
#pragma once

#include <algorithm>
#include <array>

#include "core/base/buffer.hpp"
#include "core/base/thread_pool.hpp"

namespace diffphase {

// A borrowed loop body, compiled for this processor.
struct PartRef {
  const void* callable;
  double (*call)(const void* callable, size_t begin, size_t end);
};

template <class Part>
double call_plainly(const void* part, size_t begin, size_t end) {
  return (*static_cast<const Part*>(part))(begin, end);
}

// The binary stays portable: `part` is compiled twice and the processor picks at run time.
#if defined(__x86_64__) && !defined(__SANITIZE_ADDRESS__)
bool has_avx2();

template <class Part>
__attribute__((target("avx2,fma"), flatten)) double call_with_avx2(const void* part, size_t begin,
                                                                   size_t end) {
  return (*static_cast<const Part*>(part))(begin, end);
}

template <class Part>
PartRef compiled(const Part& part) {
  return {&part, has_avx2() ? call_with_avx2<Part> : call_plainly<Part>};
}
#else
template <class Part>
PartRef compiled(const Part& part) {
  return {&part, call_plainly<Part>};
}
#endif

template <class Body>
void vectorised(const Body& body) {
  const auto part = [&](size_t /*begin*/, size_t /*end*/) {
    body();
    return 0.0;
  };
  compiled(part).call(&part, 0, 0);
}

template <class Body>
void simd_for(size_t begin, size_t end, const Body& body) {
#pragma omp simd
  for (size_t i = begin; i < end; ++i) body(i);
}

template <class Term>
double simd_sum(size_t begin, size_t end, const Term& term) {
  // Short runs are summed in the terms' own precision, which for float32 is twice as fast, and in
  // several registers, so that no addition waits for the one before it.
  using Value = decltype(term(0));
  constexpr size_t lanes = 128 / sizeof(Value);
  constexpr size_t run = 128 * lanes;
  double total = 0;
  size_t i = begin;
  while (i + lanes <= end) {
    std::array<Value, lanes> subtotals{};
    for (const size_t stop = std::min(i + run, end); i + lanes <= stop; i += lanes) {
#pragma GCC unroll 4
      for (size_t lane = 0; lane < lanes; ++lane) subtotals[lane] += term(i + lane);
    }
    total += std::accumulate(subtotals.begin(), subtotals.end(), Value{0});
  }
  for (; i < end; ++i) total += term(i);
  return total;
}

double run_parts(size_t count, size_t cost, size_t threads, PartRef part);

// Sums part(begin, end) over parts of [0, count), where one index stands for `cost` elements.
// The parts do not depend on `threads`, so neither does the rounding.
template <class Part>
double sum_parts(size_t count, size_t cost, size_t threads, const Part& part) {
  return run_parts(count, cost, threads, compiled(part));
}

template <class Part>
void for_parts(size_t count, size_t cost, size_t threads, const Part& part) {
  sum_parts(count, cost, threads, [&](size_t begin, size_t end) {
    part(begin, end);
    return 0.0;
  });
}

template <class Body>
void for_each(size_t count, size_t threads, const Body& body) {
  for_parts(count, 1, threads, [&](size_t begin, size_t end) { simd_for(begin, end, Body(body)); });
}

template <class Term>
double sum(size_t count, size_t threads, const Term& term) {
  return sum_parts(count, 1, threads,
                   [&](size_t begin, size_t end) { return simd_sum(begin, end, Term(term)); });
}

template <class T>
double dot(const T* a, const T* b, size_t count, size_t threads);

template <class T>
double total_of(const T* values, size_t count, size_t threads);

// target += factor * source
template <class T>
void add_scaled(T* target, double factor, const T* source, size_t count, size_t threads);

// out = factor * source. `out` may be `source`.
template <class T>
void set_scaled(T* out, double factor, const T* source, size_t count, size_t threads);

}  // namespace diffphase
