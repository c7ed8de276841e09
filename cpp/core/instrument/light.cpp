#include "core/instrument/light.hpp"

#include <cmath>

#include "core/base/polar.hpp"

namespace diffphase {

template <class T>
Light<T>::Light(const Layout& layout, std::vector<Refinement<T>> refinements)
    : pixels_(layout.source.size()),
      phases_(refinements.empty() ? pixels_ : refinements.front().columns),
      free_amplitude_(layout.free_amplitude),
      refinements_(std::move(refinements)),
      amplitude_(pixels_) {
  size_t size = phases_;
  for (const Refinement<T>& map : refinements_) {
    require(map.columns == size && !map.starts.empty() &&
                std::is_sorted(map.starts.begin(), map.starts.end()) &&
                map.starts.back() == map.values.size() && map.indices.size() == map.values.size() &&
                std::all_of(map.indices.begin(), map.indices.end(),
                            [=](size_t index) { return index < size; }),
            "a refinement is malformed");
    size = map.rows();
  }
  require(size == pixels_, "the refinements do not end on the source window");
  for (const Channel& channel : layout.channels) {
    const auto known = std::find(scales_.begin(), scales_.end(), channel.phase_scale);
    offsets_.push_back(static_cast<size_t>(known - scales_.begin()) * pixels_);
    if (known == scales_.end()) scales_.push_back(channel.phase_scale);
  }
}

template <class T>
void Light<T>::set(const T* amplitude, const T* resting) {
  amplitude_.assign(amplitude, amplitude + pixels_);
  resting_.assign(resting, resting != nullptr ? resting + pixels_ : resting);
}

template <class T>
auto Light<T>::make_workspace() const -> Workspace {
  Workspace work{{}, Buffer<T>(resting_.size()), Buffer<T>(free_amplitude_ ? pixels_ : 0)};
  for (const Refinement<T>& map : refinements_) work.refined.emplace_back(map.rows());
  return work;
}

template <class T>
const T* Light<T>::refine(const T* phase, Workspace& work) const {
  for (size_t stage = 0; stage < refinements_.size(); ++stage) {
    const Refinement<T>& map = refinements_[stage];
    T* out = work.refined[stage].data();
    for (size_t row = 0; row < map.rows(); ++row) {
      T value = 0;
      for (size_t i = map.starts[row]; i < map.starts[row + 1]; ++i) {
        value += map.values[i] * phase[map.indices[i]];
      }
      out[row] = value;
    }
    phase = out;
  }
  return phase;
}

// The transpose of refine(), from the last of work.refined.
template <class T>
void Light<T>::coarsen(T* phase, Workspace& work) const {
  for (size_t stage = refinements_.size(); stage-- > 0;) {
    const Refinement<T>& map = refinements_[stage];
    T* out = stage > 0 ? work.refined[stage - 1].data() : phase;
    std::fill_n(out, map.columns, T{0});
    for (size_t row = 0; row < map.rows(); ++row) {
      const T value = work.refined[stage][row];
      for (size_t i = map.starts[row]; i < map.starts[row + 1]; ++i) {
        out[map.indices[i]] += map.values[i] * value;
      }
    }
  }
}

template <class T>
void Light<T>::shine(const T* x, const T* amplitude, Complex<T>* fields, Workspace& work,
                     size_t threads) const {
  const T* phase = refine(x, work);
  if (!resting_.empty()) {
    work.phase = resting_;
    add_scaled(work.phase.data(), 1.0, phase, pixels_, threads);
    phase = work.phase.data();
  }
  const T* radius = free_amplitude_ ? work.amplitude.data() : amplitude;
  for_parts(pixels_, 4, threads, [&](size_t begin, size_t end) {
    for (size_t i = begin; free_amplitude_ && i < end; ++i) {
      work.amplitude[i] = amplitude[i] * std::exp(x[phases_ + i]);
    }
    for (size_t s = 0; s < scales_.size(); ++s) {
      polar_line(radius + begin, phase + begin, scales_[s], fields + s * pixels_ + begin,
                 end - begin);
    }
  });
}

template <class T>
void Light<T>::emit(const T* x, Complex<T>* fields, Workspace& work, size_t threads) const {
  shine(x, amplitude_.data(), fields, work, threads);
}

template <class T>
void Light<T>::jacobian(const Complex<T>* fields, const T* step, Complex<T>* change,
                        Workspace& work, size_t threads) const {
  const T* turn = refine(step, work);
  for (size_t s = 0; s < scales_.size(); ++s) {
    const T* field = parts(fields + s * pixels_);
    T* out = parts(change + s * pixels_);
    for_each(pixels_, threads, [=, scale = static_cast<T>(scales_[s])](size_t i) {
      out[2 * i] = -scale * turn[i] * field[2 * i + 1];
      out[2 * i + 1] = scale * turn[i] * field[2 * i];
    });
    if (!free_amplitude_) continue;
    for_each(pixels_, threads, [=, gain = step + phases_](size_t i) {
      out[2 * i] += gain[i] * field[2 * i];
      out[2 * i + 1] += gain[i] * field[2 * i + 1];
    });
  }
}

// out += Re(conj(a) b)
template <class T>
[[gnu::noinline]] void add_overlap(const T* a, const T* b, T* out, size_t count, size_t threads) {
  for_each(count, threads,
           [=](size_t i) { out[i] += a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1]; });
}

template <class T>
void Light<T>::adjoint(const Complex<T>* fields, const Complex<T>* back, T* gradient, T* resting,
                       Workspace& work, size_t threads) const {
  T* turn = refinements_.empty() ? gradient : work.refined.back().data();
  std::fill_n(turn, pixels_, T{0});
  std::fill(gradient + phases_, gradient + unknowns(), T{0});
  for (size_t s = 0; s < scales_.size(); ++s) {
    const T* field = parts(fields + s * pixels_);
    const T* by_field = parts(back + s * pixels_);
    for_each(pixels_, threads, [=, scale = static_cast<T>(scales_[s])](size_t i) {
      turn[i] += scale * (field[2 * i] * by_field[2 * i + 1] - field[2 * i + 1] * by_field[2 * i]);
    });
    if (free_amplitude_) add_overlap(field, by_field, gradient + phases_, pixels_, threads);
  }
  if (resting != nullptr) add_scaled(resting, 1.0, turn, pixels_, threads);
  coarsen(gradient, work);
}

template <class T>
void Light<T>::add_amplitude_gradient(const T* x, const Complex<T>* back, T* gradient,
                                      Workspace& work, size_t threads) const {
  const Buffer<T> ones(pixels_, T{1});
  Buffer<Complex<T>> waves(field_size());
  shine(x, ones.data(), waves.data(), work, threads);
  for (size_t at = 0; at < waves.size(); at += pixels_) {
    add_overlap(parts(&waves[at]), parts(back + at), gradient, pixels_, threads);
  }
}

template class Light<float>;
template class Light<double>;

}  // namespace diffphase
