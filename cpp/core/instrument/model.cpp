#include "core/instrument/model.hpp"

namespace diffphase {

template <class T>
Model<T>::Model(Layout layout, std::vector<Refinement<T>> refinements, const T* amplitude,
                const Complex<T>* masks, size_t mask_count)
    : layout_(std::move(layout)),
      light_(layout_, std::move(refinements)),
      optics_(layout_, mask_count, light_.offsets()),
      camera_(layout_),
      workspaces_([this] {
        return Workspace{light_.make_workspace(), optics_.make_workspace(),
                         camera_.make_workspace(), Buffer<Complex<T>>(light_.field_size())};
      }) {
  set_light(amplitude, nullptr);
  set_masks(masks);
  size_t frames = 0;
  for (const Channel& channel : layout_.channels) {
    opens_frame_.push_back(channel.frame == frames);
    frames = std::max(frames, channel.frame + 1);
  }
  workspaces_.reserve();
}

template <class T>
Model<T>::~Model() = default;

template <class T>
void Model<T>::set_channels(const double* values) {
  for (Channel& channel : layout_.channels) {
    channel.weight = *values++;
    channel.tilt_rows = *values++;
    channel.tilt_columns = *values++;
  }
  optics_.set_tilts(layout_.channels);
}

template <class T>
auto Model<T>::make_state() const -> State {
  return {Buffer<Complex<T>>(light_.field_size()),
          Buffer<Complex<T>>(layout_.channels.size() * layout_.view.size())};
}

// Adds factor * Re(conj(a) b), with the channel's weight, to one row of the channel's frame.
template <class T>
void Model<T>::add_signal(size_t channel, size_t row, const Complex<T>* a, const Complex<T>* b,
                          T factor, T* intensities) const {
  const size_t width = layout_.view.columns.count;
  T* out = intensities + layout_.channels[channel].frame * layout_.view.size() + row * width;
  const auto signal = [p = parts(a), q = parts(b),
                       weight =
                           factor * static_cast<T>(layout_.channels[channel].weight)](size_t i) {
    return weight * (p[2 * i] * q[2 * i] + p[2 * i + 1] * q[2 * i + 1]);
  };
  if (opens_frame_[channel]) {
    simd_for(0, width, [=](size_t i) { out[i] = signal(i); });
  } else {
    simd_for(0, width, [=](size_t i) { out[i] += signal(i); });
  }
}

template <class T>
void Model<T>::evaluate(const T* x, T* frames, State* state, size_t threads) const {
  const auto work = workspaces_.lease();
  Complex<T>* sources = state != nullptr ? state->sources.data() : work->fields.data();
  light_.emit(x, sources, work->light, threads);
  T* intensities = camera_.intensities(frames, work->camera);
  const size_t width = layout_.view.columns.count;
  const auto store = [&](size_t c, size_t row, const Complex<T>* line) {
    if (state != nullptr) {
      std::copy_n(line, width, &state->images[c * layout_.view.size() + row * width]);
    }
    add_signal(c, row, line, line, 1, intensities);
  };
  optics_.forward(sources, RowVisitor<T>(store), work->optics, threads);
  camera_.bin(frames, work->camera);
  camera_.respond(frames, work->camera);
  camera_.add_background(frames);
}

template <class T>
void Model<T>::jacobian(const State& state, const T* step, T* frames, size_t threads) const {
  const auto work = workspaces_.lease();
  light_.jacobian(state.sources.data(), step, work->fields.data(), work->light, threads);
  T* intensities = camera_.intensities(frames, work->camera);
  const auto store = [&](size_t c, size_t row, const Complex<T>* line) {
    const size_t at = c * layout_.view.size() + row * layout_.view.columns.count;
    add_signal(c, row, &state.images[at], line, 2, intensities);
  };
  optics_.forward(work->fields.data(), RowVisitor<T>(store), work->optics, threads);
  camera_.bin(frames, work->camera);
  camera_.respond(frames, work->camera);
}

template <class T>
void Model<T>::adjoint(const State& state, const T* frames, T* gradient, size_t threads,
                       const TermGradients<T>& terms, const T* x) const {
  const auto work = workspaces_.lease();
  if (terms.taps != nullptr || terms.gain != nullptr || terms.background != nullptr) {
    add_camera_gradients(state, frames, terms, *work);
  }
  const T* by_frames = camera_.adjoint(frames, work->camera);
  const size_t size = layout_.view.size();
  const size_t width = layout_.view.columns.count;
  for (size_t c = 0; terms.weights != nullptr && c < layout_.channels.size(); ++c) {
    const T* image = parts(&state.images[c * size]);
    terms.weights[c] += static_cast<T>(
        sum(size, threads, [=, by_frame = by_frames + layout_.channels[c].frame * size](size_t i) {
          return by_frame[i] * (image[2 * i] * image[2 * i] + image[2 * i + 1] * image[2 * i + 1]);
        }));
  }
  const auto load = [&](size_t c, size_t row, Complex<T>* line) {
    const Channel& channel = layout_.channels[c];
    multiply_real(&state.images[c * size + row * width],
                  by_frames + channel.frame * size + row * width,
                  static_cast<T>(2 * channel.weight), line, width);
  };
  Complex<T>* back = work->fields.data();
  std::fill_n(back, work->fields.size(), Complex<T>{});
  optics_.adjoint(RowVisitor<T>(load), back, state.sources.data(), terms, work->optics, threads);
  light_.adjoint(state.sources.data(), back, gradient, terms.resting, work->light, threads);
  if (terms.amplitude != nullptr) {
    light_.add_amplitude_gradient(x, back, terms.amplitude, work->light, threads);
  }
}

template <class T>
void Model<T>::add_camera_gradients(const State& state, const T* frames,
                                    const TermGradients<T>& terms, Workspace& work) const {
  Buffer<T> binned(outputs());
  T* intensities = camera_.intensities(binned.data(), work.camera);
  const Complex<T>* line = state.images.data();
  for (size_t c = 0; c < layout_.channels.size(); ++c) {
    for (size_t row = 0; row < layout_.view.rows.count; ++row, line += layout_.view.columns.count) {
      add_signal(c, row, line, line, 1, intensities);
    }
  }
  camera_.bin(binned.data(), work.camera);
  camera_.add_gradients(binned.data(), frames, terms, work.camera);
}

template class Model<float>;
template class Model<double>;

}  // namespace diffphase
