// Arithmetic on lines of complex numbers. Compilers vectorise interleaved complex products
// badly, so these use their portable vector types.
#pragma once

#include <cstring>
#include <utility>

#include "core/base/loops.hpp"

namespace diffphase {

template <class T>
T* parts(Complex<T>* line) {
  return reinterpret_cast<T*>(line);
}

template <class T>
const T* parts(const Complex<T>* line) {
  return reinterpret_cast<const T*>(line);
}

// `count` complex numbers in one register.
template <class T, size_t count>
struct Pack {
  using Parts [[gnu::vector_size(2 * count * sizeof(T))]] = T;
  using Lanes = std::make_index_sequence<2 * count>;
  static constexpr size_t kCount = count;
  Parts values;

  static Pack load(const Complex<T>* from) {
    Pack pack;
    std::memcpy(&pack.values, from, sizeof(Parts));
    return pack;
  }
  void store(Complex<T>* to) const { std::memcpy(parts(to), &values, sizeof(Parts)); }

  // Lane i takes lane(i).
  template <class Lane>
  static Pack of(const Lane& lane) {
    return [&]<size_t... i>(std::index_sequence<i...>) { return Pack{Parts{lane(i)...}}; }(Lanes{});
  }
  static Pack all(Complex<T> z) {
    return of([=](size_t i) { return i % 2 == 0 ? z.real() : z.imag(); });
  }
  // Lane i takes this pack's lane (i & keep) ^ flip.
  template <size_t keep, size_t flip>
  [[nodiscard]] Pack shuffled() const {
    return [&]<size_t... i>(std::index_sequence<i...>) {
      return Pack{__builtin_shufflevector(values, values, ((i & keep) ^ flip)...)};
    }(Lanes{});
  }

  // This pack's real (part 0) or imaginary (1) parts as real parts, and the other's as imaginary.
  template <size_t part>
  [[nodiscard]] Pack zipped(const Pack& other) const {
    return [&]<size_t... i>(std::index_sequence<i...>) {
      return Pack{
          __builtin_shufflevector(values, other.values, (i - i % 2 + part + i % 2 * 2 * count)...)};
    }(Lanes{});
  }

  [[nodiscard]] Pack conjugate() const { return {values * all({1, -1}).values}; }
  [[nodiscard]] Pack swapped() const { return shuffled<kAll, 1>(); }
  [[nodiscard]] Pack reversed() const { return shuffled<kAll, 2 * count - 2>(); }
  Pack operator+(const Pack& other) const { return {values + other.values}; }
  Pack operator-(const Pack& other) const { return {values - other.values}; }
  Pack operator*(const Pack& other) const {
    return {values * other.shuffled<kAll - 1, 0>().values -
            swapped().conjugate().values * other.shuffled<kAll - 1, 1>().values};
  }

 private:
  static constexpr size_t kAll = 2 * count - 1;
};

template <class T>
using WidePack = Pack<T, 32 / sizeof(Complex<T>)>;

// Calls body(index, a pack whose type says how many numbers to take) over [0, count).
template <class T, class Body>
void for_packs(size_t count, const Body& body) {
  size_t i = 0;
#pragma GCC unroll 2
  for (; i + WidePack<T>::kCount <= count; i += WidePack<T>::kCount) body(i, WidePack<T>{});
  for (; i < count; ++i) body(i, Pack<T, 1>{});
}

// Transposes a square of packs in place.
template <class T>
void transpose(std::array<WidePack<T>, WidePack<T>::kCount>& square) {
  using Words [[gnu::vector_size(32)]] = double;
  using Parts = typename WidePack<T>::Parts;
  constexpr size_t half = WidePack<T>::kCount / 2;
  std::array<Words, 2 * half> words{};

#pragma GCC unroll 4
  for (size_t i = 0; i < 2 * half; ++i) words[i] = reinterpret_cast<Words>(square[i].values);

#pragma GCC unroll 4
  for (size_t i = 0; i < 4 * (half - 1); i += 2) {
    const Words even = __builtin_shufflevector(words[i], words[i + 1], 0, 4, 2, 6);
    words[i + 1] = __builtin_shufflevector(words[i], words[i + 1], 1, 5, 3, 7);
    words[i] = even;
  }

#pragma GCC unroll 4
  for (size_t i = 0; i < half; ++i) {
    square[i].values =
        reinterpret_cast<Parts>(__builtin_shufflevector(words[i], words[i + half], 0, 1, 4, 5));
    square[i + half].values =
        reinterpret_cast<Parts>(__builtin_shufflevector(words[i], words[i + half], 2, 3, 6, 7));
  }
}

enum class Factor : bool { plain, conjugate };
enum class Write : bool { assign, add };

// out (+)= a * b, with b conjugated on request, times any further constant. `out` may be `a`.
template <Factor factor = Factor::plain, Write write = Write::assign, class T, class... Constant>
void multiply(const Complex<T>* a, const Complex<T>* b, Complex<T>* out, size_t count,
              Constant... constant) {
  for_packs<T>(count, [=]<class P>(size_t i, P /*width*/) {
    const P other = factor == Factor::conjugate ? P::load(b + i).conjugate() : P::load(b + i);
    const P value = ((P::load(a + i) * other) * ... * P::all(constant));
    (write == Write::add ? P::load(out + i) + value : value).store(out + i);
  });
}

// line *= factor
template <class T>
void scale_line(Complex<T>* line, Complex<T> factor, size_t count) {
  for_packs<T>(count, [=]<class P>(size_t i, P /*width*/) {
    (P::load(line + i) * P::all(factor)).store(line + i);
  });
}

// out = scale * gains * line, for real gains. `out` may be `line`.
template <class T>
void multiply_real(const Complex<T>* line, const T* gains, T scale, Complex<T>* out, size_t count) {
  for_packs<T>(count, [=]<class P>(size_t i, P /*width*/) {
    const P gain = P::of([=](size_t lane) { return gains[i + lane / 2]; });
    P{P::load(line + i).values * gain.values * scale}.store(out + i);
  });
}

}  // namespace diffphase
