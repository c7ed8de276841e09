#include "core/control/modal_filter.hpp"

#include "core/base/frame_checks.hpp"
#include "core/base/loops.hpp"

namespace diffphase {
namespace {

constexpr size_t kHeight = 4;  // rows that are worked on together

// The compiler's own vectors: left to itself, it keeps these loops' sums in memory.
template <class T, size_t Count>
struct Lanes {
  using Vector [[gnu::vector_size(Count * sizeof(T)), gnu::aligned(sizeof(T)), gnu::may_alias]] = T;
};

// out (rows, columns) = a (rows, inner) times b (inner, columns)
template <class T>
void multiply_matrices(const T* a, const T* b, T* out, size_t rows, size_t inner, size_t columns,
                       size_t threads) {
  constexpr size_t lanes = 32 / sizeof(T);
  using Vector = typename Lanes<T, lanes>::Vector;
  for_parts(rows / kHeight, inner * columns, threads, [=](size_t begin, size_t end) {
    for (size_t row = begin * kHeight; row < end * kHeight; row += kHeight) {
      for (size_t column = 0; column < columns; column += 2 * lanes) {
        Vector tile[kHeight][2] = {};  // NOLINT: a std::array would drop the attributes
        for (size_t k = 0; k < inner; ++k) {
          const Vector* line = reinterpret_cast<const Vector*>(b + k * columns + column);
#pragma GCC unroll 4
          for (size_t i = 0; i < kHeight; ++i) {
            tile[i][0] += a[(row + i) * inner + k] * line[0];
            tile[i][1] += a[(row + i) * inner + k] * line[1];
          }
        }
#pragma GCC unroll 8
        for (size_t i = 0; i < 2 * kHeight; ++i) {
          reinterpret_cast<Vector*>(out + (row + i / 2) * columns + column)[i % 2] =
              tile[i / 2][i % 2];
        }
      }
    }
  });
}

double row_product(const double* row, const double* values, size_t count) {
  return simd_sum(0, count, [=](size_t i) { return row[i] * values[i]; });
}

// Each entry counts as a signed word with its bits at the top.
double row_product(const std::uint32_t* row, const float* values, size_t count) {
  const auto entry = [](std::uint32_t bits) {
    return static_cast<float>(static_cast<std::int32_t>(bits));
  };
  return simd_sum(0, count / 2,
                  [=, second = values + count / 2](size_t i) {
                    return entry(row[i] & 0xffff0000U) * values[i] +
                           entry(row[i] << 16U) * second[i];
                  }) /
         65536;
}

}  // namespace

template <class T>
ModalFilter<T>::ModalFilter(ModalTerms<T> terms)
    : terms_(std::move(terms)),
      pitch_((terms_.columns + kModalTile - 1) / kModalTile * kModalTile),
      height_(terms_.down.size() / std::max<size_t>(terms_.rows, 1)),
      width_(terms_.across.size() / std::max<size_t>(pitch_, 1)),
      workspaces_([this] {
        return Workspace{Buffer<T>(terms_.rows * pitch_, T{0}), Buffer<T>(height_ * pitch_),
                         Buffer<T>(height_ * width_), Buffer<T>(terms_.chosen.size())};
      }) {
  require(modes() > 0 && pixels() > 0 && pixels() == terms_.rows * terms_.columns &&
              terms_.zero.size() == pixels() && height_ % kModalTile == 0 &&
              width_ % kModalTile == 0 && terms_.chosen.size() % kModalTile == 0 &&
              terms_.matrix.size() * (std::is_same_v<T, float> ? 2 : 1) ==
                  modes() * terms_.chosen.size() &&
              std::all_of(terms_.chosen.begin(), terms_.chosen.end(),
                          [this](size_t index) { return index < height_ * width_; }),
          "the terms of a modal filter do not fit each other");
  workspaces_.reserve();
}

template <class T>
ModalFilter<T>::~ModalFilter() = default;

template <class T>
void ModalFilter<T>::apply(const T* frame, T* coefficients, size_t threads) const {
  const auto work = workspaces_.lease();
  const T* weights = terms_.weights.data();
  const auto light = [=](size_t i) {
    const T value = frame[i];
    return weights[i] > 0 ? value : T{0};
  };
  const double total = sum(pixels(), 1, light);
  require_finite(total);
  if (total <= 0) throw BadFrame("the frame is dark; check the light and the dark subtraction");
  vectorised([&] {
    for (size_t row = 0; row < terms_.rows; ++row) {
      simd_for(0, terms_.columns,
               [=, first = row * terms_.columns, share = static_cast<T>(1 / total),
                zero = terms_.zero.data(), out = &work->signal[row * pitch_]](size_t i) {
                 out[i] = weights[first + i] * (share * light(first + i)) - zero[first + i];
               });
    }
  });
  multiply_matrices(terms_.down.data(), work->signal.data(), work->half.data(), height_,
                    terms_.rows, pitch_, threads);
  multiply_matrices(work->half.data(), terms_.across.data(), work->reduced.data(), height_, pitch_,
                    width_, threads);
  const size_t count = terms_.chosen.size();
  T* kept = work->kept.data();
  for (size_t i = 0; i < count; ++i) kept[i] = work->reduced[terms_.chosen[i]];
  for_parts(modes(), count, threads, [&](size_t begin, size_t end) {
    for (size_t mode = begin; mode < end; ++mode) {
      const MatrixWord<T>* row = terms_.matrix.data() + terms_.matrix.size() / modes() * mode;
      coefficients[mode] = terms_.scales[mode] * static_cast<T>(row_product(row, kept, count));
    }
  });
}

template class ModalFilter<float>;
template class ModalFilter<double>;

}  // namespace diffphase
