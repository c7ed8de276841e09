#include "core/instrument/camera.hpp"

#include "core/base/loops.hpp"

namespace diffphase {

template <class T>
Camera<T>::Camera(const Layout& layout)
    : binning_(std::max<size_t>(layout.binning, 1)),
      rows_(layout.view.rows.count / binning_),
      columns_(layout.view.columns.count / binning_) {
  require(frame_size() * layout.binning * layout.binning == layout.view.size(),
          "the binning does not divide the view");
  for (const Channel& channel : layout.channels) {
    require(channel.frame <= frames_, "frames must be numbered in order");
    frames_ = std::max(frames_, channel.frame + 1);
  }
}

template <class T>
void Camera<T>::set(CameraTerms<T> terms) {
  const auto fits = [&](const Buffer<T>& term, size_t size) {
    return term.empty() || term.size() == size || term.size() == frames_ * size;
  };
  require((terms.taps.empty() || terms.tap_count % 2 == 1) &&
              fits(terms.taps, 2 * terms.tap_count) && fits(terms.gain, frame_size()) &&
              fits(terms.background, frame_size()),
          "a term of the camera has the wrong size");
  terms_ = std::move(terms);
}

template <class T>
auto Camera<T>::make_workspace() const -> Workspace {
  return {Buffer<T>(binning_ > 1 ? outputs() * binning_ * binning_ : 0), {}, {}, {}};
}

template <class T>
template <class Visit>
void Camera<T>::for_bins(const Visit& visit) const {
  for (size_t row = 0, pixel = 0; row < frames_ * rows_ * binning_; ++row) {
    const size_t first = row / binning_ * columns_;
    for (size_t bin = first; bin < first + columns_; ++bin) {
      for (size_t i = 0; i < binning_; ++i) visit(bin, pixel++);
    }
  }
}

template <class T>
void Camera<T>::bin(T* frames, const Workspace& work) const {
  if (binning_ == 1) return;
  std::fill_n(frames, outputs(), T{0});
  for_bins([=, in = work.unbinned.data()](size_t bin, size_t pixel) { frames[bin] += in[pixel]; });
}

template <class T>
size_t Camera<T>::taps_at(size_t frame, size_t axis) const {
  return (2 * frame + axis) * terms_.tap_count % terms_.taps.size();
}

// out += factor * (`in`, moved along the axis by the tap's distance from the middle one).
template <class T>
void Camera<T>::add_shifted(const T* in, T* out, T factor, size_t tap, size_t axis,
                            Pass pass) const {
  const size_t middle = terms_.tap_count / 2;
  const size_t length = axis == 0 ? rows_ : columns_;
  const size_t stride = axis == 0 ? columns_ : 1;
  const auto move = [&](size_t from, size_t to, size_t count) {
    if (pass == Pass::transposed) std::swap(from, to);
    simd_for(0, count, [=](size_t i) { out[to + i] += factor * in[from + i]; });
  };
  const size_t lag = std::min(tap > middle ? tap - middle : middle - tap, length - 1) * stride;
  const size_t span = length * stride;
  for (size_t at = 0; at < frame_size(); at += span) {
    tap > middle ? move(at, at + lag, span - lag) : move(at + lag, at, span - lag);
    for (size_t edge = 0; edge < lag; edge += stride) {
      tap > middle ? move(at, at + edge, stride)
                   : move(at + span - stride, at + span - stride - edge, stride);
    }
  }
}

template <class T>
void Camera<T>::convolve(const T* in, T* out, size_t frame, size_t axis, Pass pass) const {
  std::fill_n(out, frame_size(), T{0});
  for (size_t tap = 0; tap < terms_.tap_count; ++tap) {
    add_shifted(in, out, terms_.taps[taps_at(frame, axis) + tap], tap, axis, pass);
  }
}

template <class T>
void Camera<T>::apply_gain(const T* in, T* out, size_t frame) const {
  if (terms_.gain.empty()) {
    if (in != out) std::copy_n(in, frame_size(), out);
    return;
  }
  const T* gain = &terms_.gain[frame * frame_size() % terms_.gain.size()];
  simd_for(0, frame_size(), [=](size_t i) { out[i] = gain[i] * in[i]; });
}

template <class T>
void Camera<T>::respond(T* frames, Workspace& work) const {
  for (size_t f = 0; f < frames_; ++f, frames += frame_size()) {
    if (!terms_.taps.empty()) {
      work.first.resize(frame_size());
      convolve(frames, work.first.data(), f, 0, Pass::forward);
      convolve(work.first.data(), frames, f, 1, Pass::forward);
    }
    apply_gain(frames, frames, f);
  }
}

template <class T>
void Camera<T>::add_background(T* frames) const {
  const size_t size = terms_.background.size();
  for (size_t at = 0; size > 0 && at < outputs(); at += size) {
    add_scaled(frames + at, 1.0, terms_.background.data(), size, 1);
  }
}

template <class T>
const T* Camera<T>::adjoint(const T* frames, Workspace& work) const {
  if (!terms_.gain.empty() || !terms_.taps.empty()) {
    work.weighted.resize(outputs());
    work.first.resize(frame_size());
    for (size_t f = 0; f < frames_; ++f) {
      T* image = &work.weighted[f * frame_size()];
      apply_gain(frames + f * frame_size(), image, f);
      if (terms_.taps.empty()) continue;
      convolve(image, work.first.data(), f, 1, Pass::transposed);
      convolve(work.first.data(), image, f, 0, Pass::transposed);
    }
    frames = work.weighted.data();
  }
  if (binning_ == 1) return frames;
  for_bins([=, out = work.unbinned.data()](size_t bin, size_t pixel) { out[pixel] = frames[bin]; });
  return work.unbinned.data();
}

template <class T>
void Camera<T>::add_gradients(const T* binned, const T* frames, const TermGradients<T>& out,
                              Workspace& work) const {
  const size_t size = frame_size();
  for (auto* image : {&work.first, &work.second}) image->resize(size);
  work.weighted.resize(outputs());
  T* first = work.first.data();
  T* second = work.second.data();
  for (size_t f = 0; f < frames_; ++f, binned += size, frames += size) {
    if (out.background != nullptr) {
      add_scaled(out.background + f * size % terms_.background.size(), 1.0, frames, size, 1);
    }
    for (size_t axis = 0; out.taps != nullptr && axis < 2; ++axis) {
      apply_gain(frames, work.weighted.data(), f);
      convolve(binned, first, f, 1 - axis, Pass::forward);
      for (size_t tap = 0; tap < terms_.tap_count; ++tap) {
        std::fill_n(second, size, T{0});
        add_shifted(first, second, 1, tap, axis, Pass::forward);
        out.taps[taps_at(f, axis) + tap] +=
            static_cast<T>(dot(second, work.weighted.data(), size, 1));
      }
    }
    if (out.gain == nullptr) continue;
    const T* blurred = binned;
    if (!terms_.taps.empty()) {
      convolve(binned, first, f, 0, Pass::forward);
      convolve(first, second, f, 1, Pass::forward);
      blurred = second;
    }
    T* gain = out.gain + f * size % terms_.gain.size();
    simd_for(0, size, [=](size_t i) { gain[i] += blurred[i] * frames[i]; });
  }
}

template class Camera<float>;
template class Camera<double>;

}  // namespace diffphase
