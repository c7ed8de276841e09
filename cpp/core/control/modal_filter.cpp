#include "core/control/modal_filter.hpp"

#include "core/base/frame_checks.hpp"
#include "core/base/loops.hpp"

namespace diffphase {
namespace {

constexpr size_t kHeight = 4;       // rows that are worked on together
constexpr size_t kNoiseStride = 8;  // rows, of which one shows the read noise well enough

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

constexpr size_t kStreams = 6;  // rows of the matrix that are read together: one waits for memory

// Each row's first half times the first half of `values`, plus the same of the second halves.
template <class T>
std::array<T, kStreams> row_products(const std::array<const MatrixWord<T>*, kStreams>& rows,
                                     const T* values, size_t half) {
  constexpr size_t lanes = 32 / sizeof(T);
  using Vector = typename Lanes<T, lanes>::Vector;
  Vector sums[kStreams][2] = {};  // NOLINT: a std::array would drop the attributes
  for (size_t i = 0; i < half; i += lanes) {
    const Vector first = *reinterpret_cast<const Vector*>(values + i);
    const Vector second = *reinterpret_cast<const Vector*>(values + half + i);
#pragma GCC unroll 6
    for (size_t row = 0; row < kStreams; ++row) {
      if constexpr (std::is_same_v<T, float>) {
        using Words = typename Lanes<MatrixWord<T>, lanes>::Vector;
        using Signed = typename Lanes<std::make_signed_t<MatrixWord<T>>, lanes>::Vector;
        // Each entry counts as a signed word with its bits at the top.
        const Words words = *reinterpret_cast<const Words*>(rows[row] + i);
        sums[row][0] += __builtin_convertvector(Signed(words & 0xffff0000U), Vector) * first;
        sums[row][1] += __builtin_convertvector(Signed(words << 16U), Vector) * second;
      } else {
        sums[row][0] += *reinterpret_cast<const Vector*>(rows[row] + i) * first;
        sums[row][1] += *reinterpret_cast<const Vector*>(rows[row] + half + i) * second;
      }
    }
  }
  std::array<T, kStreams> products{};
#pragma GCC unroll 6
  for (size_t row = 0; row < kStreams; ++row) {
    const Vector both = (sums[row][0] + sums[row][1]) / (std::is_same_v<T, float> ? 65536 : 1);
    for (size_t lane = 0; lane < lanes; ++lane) products[row] += both[lane];
  }
  return products;
}

}  // namespace

template <class T>
ModalFilter<T>::ModalFilter(ModalTerms<T> terms)
    : terms_(std::move(terms)),
      pitch_((terms_.columns + kModalTile - 1) / kModalTile * kModalTile),
      height_(terms_.down.size() / std::max<size_t>(terms_.rows, 1)),
      width_(terms_.across.size() / std::max<size_t>(pitch_, 1)),
      valid_pixels_(static_cast<double>(
          std::count_if(terms_.weights.begin(), terms_.weights.end(), [](T w) { return w > 0; }))),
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
  double depth = 0;
  vectorised([&] {
    for (size_t row = 0; row < terms_.rows; row += kNoiseStride) {
      const size_t first = row * terms_.columns;
      depth += simd_sum(first, first + terms_.columns,
                        [=](size_t i) { return std::max(-light(i), T{0}); });
    }
    for (size_t row = 0; row < terms_.rows; ++row) {
      simd_for(0, terms_.columns,
               [=, first = row * terms_.columns, share = static_cast<T>(1 / total),
                zero = terms_.zero.data(), out = &work->signal[row * pitch_]](size_t i) {
                 out[i] = weights[first + i] * (share * light(first + i)) - zero[first + i];
               });
    }
  });
  const size_t sampled = (terms_.rows + kNoiseStride - 1) / kNoiseStride;
  depth *= static_cast<double>(terms_.rows) / static_cast<double>(sampled);
  require_more_than_noise(total, depth, valid_pixels_);
  multiply_matrices(terms_.down.data(), work->signal.data(), work->half.data(), height_,
                    terms_.rows, pitch_, threads);
  multiply_matrices(work->half.data(), terms_.across.data(), work->reduced.data(), height_, pitch_,
                    width_, threads);
  const size_t count = terms_.chosen.size();
  T* kept = work->kept.data();
  for (size_t i = 0; i < count; ++i) kept[i] = work->reduced[terms_.chosen[i]];
  const size_t words = terms_.matrix.size() / modes();
  const size_t groups = (modes() + kStreams - 1) / kStreams;
  for_parts(groups, kStreams * count, threads, [&](size_t begin, size_t end) {
    for (size_t group = begin; group < end; ++group) {
      // Rows far apart, so that each stream runs on into its next row.
      std::array<const MatrixWord<T>*, kStreams> rows{};
      for (size_t i = 0; i < kStreams; ++i) {
        rows[i] = terms_.matrix.data() + words * std::min(group + i * groups, modes() - 1);
      }
      const auto products = row_products<T>(rows, kept, count / 2);
      for (size_t i = 0, mode = group; mode < modes(); ++i, mode += groups) {
        coefficients[mode] = terms_.scales[mode] * products[i];
      }
    }
  });
}

template class ModalFilter<float>;
template class ModalFilter<double>;

}  // namespace diffphase
