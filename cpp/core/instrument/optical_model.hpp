// The one forward model, from a phase to frames, with its Jacobian and that Jacobian's adjoint.
#pragma once

#include <cmath>

#include "core/base/polar.hpp"
#include "core/instrument/propagator.hpp"

namespace diffphase {

template <class T>
class OpticalModel {
 public:
  // What a linearisation remembers: one field for each phase scale, and each channel's image.
  struct State {
    Buffer<Complex<T>> sources;
    Buffer<Complex<T>> images;
  };
  struct Workspace {
    typename Propagator<T>::Workspace propagation;
    Buffer<Complex<T>> fields;
    Buffer<T> amplitude;
    Buffer<T> unbinned;
  };

  // `amplitude` covers the source window.
  OpticalModel(Optics optics, const T* amplitude, const Complex<T>* masks, size_t mask_count)
      : optics_(std::move(optics)),
        propagator_(optics_, masks, mask_count),
        amplitude_(amplitude, amplitude + pixels()),
        workspaces_([this] { return make_workspace(); }) {
    const size_t binning = optics_.binning;
    require(binning > 0 && optics_.view.rows.count % binning == 0 &&
                optics_.view.columns.count % binning == 0,
            "the binning does not divide the view");
    for (const Channel& channel : optics_.channels) {
      const auto known = std::find(scales_.begin(), scales_.end(), channel.phase_scale);
      offsets_.push_back(static_cast<size_t>(known - scales_.begin()) * pixels());
      if (known == scales_.end()) scales_.push_back(channel.phase_scale);
      require(channel.frame <= frames_, "frames must be numbered in order");
      opens_frame_.push_back(channel.frame == frames_);
      frames_ = std::max(frames_, channel.frame + 1);
    }
    workspaces_.reserve();
  }

  [[nodiscard]] const Optics& optics() const { return optics_; }
  [[nodiscard]] const T* amplitude() const { return amplitude_.data(); }
  [[nodiscard]] size_t pixels() const { return optics_.source.size(); }
  [[nodiscard]] size_t unknowns() const { return pixels() * (optics_.free_amplitude ? 2 : 1); }
  [[nodiscard]] size_t frames() const { return frames_; }
  [[nodiscard]] size_t frame_columns() const {
    return optics_.view.columns.count / optics_.binning;
  }
  [[nodiscard]] size_t frame_size() const {
    return optics_.view.rows.count / optics_.binning * frame_columns();
  }
  [[nodiscard]] size_t outputs() const { return frames_ * frame_size(); }

  [[nodiscard]] State make_state() const {
    return {Buffer<Complex<T>>(scales_.size() * pixels()),
            Buffer<Complex<T>>(optics_.channels.size() * optics_.view.size())};
  }

  // Computes the frames at `x`, and keeps what derivatives need in `state` unless that is null.
  [[gnu::noinline]] void evaluate(const T* x, T* frames, State* state, size_t threads) const {
    const auto work = workspaces_.lease();
    Complex<T>* sources = state != nullptr ? state->sources.data() : work->fields.data();
    make_sources(x, sources, *work, threads);
    detect(sources, frames, *work, threads, [&](size_t index, const Complex<T>* line) {
      if (state != nullptr) std::copy_n(line, optics_.view.columns.count, &state->images[index]);
      return [field = parts(line)](size_t i) {
        return field[2 * i] * field[2 * i] + field[2 * i + 1] * field[2 * i + 1];
      };
    });
  }

  // The change of the frames for a change `step` of the unknowns.
  [[gnu::noinline]] void jacobian(const State& state, const T* step, T* frames,
                                  size_t threads) const {
    const auto work = workspaces_.lease();
    for_fields(state, *work, [&](const T* source, T* change, T scale) {
      for_each(pixels(), threads, [=](size_t i) {
        change[2 * i] = -scale * step[i] * source[2 * i + 1];
        change[2 * i + 1] = scale * step[i] * source[2 * i];
      });
      if (!optics_.free_amplitude) return;
      for_each(pixels(), threads, [=, gain = step + pixels()](size_t i) {
        change[2 * i] += gain[i] * source[2 * i];
        change[2 * i + 1] += gain[i] * source[2 * i + 1];
      });
    });
    detect(work->fields.data(), frames, *work, threads, [&](size_t index, const Complex<T>* line) {
      return [field = parts(line), image = parts(&state.images[index])](size_t i) {
        return 2 * (image[2 * i] * field[2 * i] + image[2 * i + 1] * field[2 * i + 1]);
      };
    });
  }

  // The transpose of jacobian().
  [[gnu::noinline]] void adjoint(const State& state, const T* frames, T* gradient,
                                 size_t threads) const {
    const auto work = workspaces_.lease();
    if (optics_.binning > 1) {
      for_bins([&](size_t bin, size_t pixel) { work->unbinned[pixel] = frames[bin]; });
      frames = work->unbinned.data();
    }
    std::fill(work->fields.begin(), work->fields.end(), Complex<T>{});
    const size_t width = optics_.view.columns.count;
    const auto load = [&](size_t c, size_t row, Complex<T>* line) {
      const Channel& channel = optics_.channels[c];
      const Complex<T>* image = &state.images[c * optics_.view.size() + row * width];
      const T* values = frames + channel.frame * optics_.view.size() + row * width;
      multiply_real(image, values, static_cast<T>(2 * channel.weight), line, width);
    };
    propagator_.adjoint(work->propagation, threads, load,
                        [&](size_t c) { return &work->fields[offsets_[c]]; });
    std::fill_n(gradient, unknowns(), T{0});
    for_fields(state, *work, [&](const T* source, const T* back, T scale) {
      for_each(pixels(), threads, [=](size_t i) {
        gradient[i] += scale * (source[2 * i] * back[2 * i + 1] - source[2 * i + 1] * back[2 * i]);
      });
      if (!optics_.free_amplitude) return;
      for_each(pixels(), threads, [=, gain = gradient + pixels()](size_t i) {
        gain[i] += source[2 * i] * back[2 * i] + source[2 * i + 1] * back[2 * i + 1];
      });
    });
  }

 private:
  [[nodiscard]] Workspace make_workspace() const {
    return {propagator_.make_workspace(), Buffer<Complex<T>>(scales_.size() * pixels()),
            Buffer<T>(optics_.free_amplitude ? pixels() : 0),
            Buffer<T>(optics_.binning > 1 ? frames_ * optics_.view.size() : 0)};
  }

  void make_sources(const T* x, Complex<T>* sources, Workspace& work, size_t threads) const {
    const T* amplitude = optics_.free_amplitude ? work.amplitude.data() : amplitude_.data();
    for_parts(pixels(), 4, threads, [&](size_t begin, size_t end) {
      for (size_t i = begin; optics_.free_amplitude && i < end; ++i) {
        work.amplitude[i] = amplitude_[i] * std::exp(x[pixels() + i]);
      }
      for (size_t s = 0; s < scales_.size(); ++s) {
        polar_line(amplitude + begin, x + begin, scales_[s], sources + s * pixels() + begin,
                   end - begin);
      }
    });
  }

  template <class Visit>
  void for_fields(const State& state, Workspace& work, const Visit& visit) const {
    for (size_t s = 0; s < scales_.size(); ++s) {
      visit(parts(&state.sources[s * pixels()]), parts(&work.fields[s * pixels()]),
            static_cast<T>(scales_[s]));
    }
  }

  // Propagates, and sums signal_of(index in State::images, line)(i) over each frame's channels.
  template <class SignalOf>
  void detect(const Complex<T>* sources, T* frames, Workspace& work, size_t threads,
              const SignalOf& signal_of) const {
    T* pixels_out = optics_.binning > 1 ? work.unbinned.data() : frames;
    const size_t width = optics_.view.columns.count;
    const auto store = [&](size_t c, size_t row, const Complex<T>* line) {
      const auto signal = signal_of(c * optics_.view.size() + row * width, line);
      const T weight = static_cast<T>(optics_.channels[c].weight);
      T* out = pixels_out + optics_.channels[c].frame * optics_.view.size() + row * width;
      if (opens_frame_[c]) {
        simd_for(0, width, [=](size_t i) { out[i] = weight * signal(i); });
      } else {
        simd_for(0, width, [=](size_t i) { out[i] += weight * signal(i); });
      }
    };
    propagator_.forward(
        work.propagation, threads, [&](size_t c) { return sources + offsets_[c]; }, store);
    if (optics_.binning == 1) return;
    std::fill_n(frames, outputs(), T{0});
    for_bins([=](size_t bin, size_t pixel) { frames[bin] += pixels_out[pixel]; });
  }

  template <class Visit>
  void for_bins(const Visit& visit) const {
    const size_t binning = optics_.binning;
    const size_t bins = frame_columns();
    for (size_t row = 0, pixel = 0; row < frames_ * optics_.view.rows.count; ++row) {
      const size_t first = row / binning * bins;
      for (size_t bin = first; bin < first + bins; ++bin) {
        for (size_t i = 0; i < binning; ++i) visit(bin, pixel++);
      }
    }
  }

  Optics optics_;
  Propagator<T> propagator_;
  Buffer<T> amplitude_;
  std::vector<double> scales_;
  std::vector<size_t> offsets_;  // of each channel's field among the sources
  std::vector<bool> opens_frame_;
  size_t frames_ = 0;
  WorkspacePool<Workspace> workspaces_;
};

extern template class OpticalModel<float>;
extern template class OpticalModel<double>;

}  // namespace diffphase
