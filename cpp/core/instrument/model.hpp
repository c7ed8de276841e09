// The one forward model, light then optics then camera, with its Jacobian and adjoint.
#pragma once

#include "core/instrument/camera.hpp"
#include "core/instrument/light.hpp"
#include "core/instrument/optics.hpp"

namespace diffphase {

// Any number of threads may use a model at once, but none while one of its terms is being set.
template <class T>
class Model {
 public:
  // What a linearisation remembers: the light's fields, and each channel's on the view.
  struct State {
    Buffer<Complex<T>> sources;
    Buffer<Complex<T>> images;
  };

  // `amplitude` covers the source window.
  Model(Layout layout, std::vector<Refinement<T>> refinements, const T* amplitude,
        const Complex<T>* masks, size_t mask_count);
  Model(const Model&) = delete;
  Model& operator=(const Model&) = delete;
  ~Model();

  void set_light(const T* amplitude, const T* resting) { light_.set(amplitude, resting); }
  void set_masks(const Complex<T>* masks) { optics_.set_masks(masks); }
  // Three numbers for each channel: its weight, and its tilt along rows and columns.
  void set_channels(const double* values);
  void set_camera(CameraTerms<T> terms) { camera_.set(std::move(terms)); }

  [[nodiscard]] const Layout& layout() const { return layout_; }
  [[nodiscard]] const Light<T>& light() const { return light_; }
  [[nodiscard]] const Optics<T>& optics() const { return optics_; }
  [[nodiscard]] const Camera<T>& camera() const { return camera_; }
  [[nodiscard]] size_t unknowns() const { return light_.unknowns(); }
  [[nodiscard]] size_t outputs() const { return camera_.outputs(); }
  [[nodiscard]] State make_state() const;

  // Computes the frames at `x`, and keeps what derivatives need in `state` unless that is null.
  void evaluate(const T* x, T* frames, State* state, size_t threads) const;
  // The change of the frames for a change `step` of the unknowns.
  void jacobian(const State& state, const T* step, T* frames, size_t threads) const;
  // The transpose of jacobian(). It adds the gradients of `terms` too, for which it needs the `x`
  // that gave the state.
  void adjoint(const State& state, const T* frames, T* gradient, size_t threads,
               const TermGradients<T>& terms = {}, const T* x = nullptr) const;

 private:
  struct Workspace {
    typename Light<T>::Workspace light;
    typename Optics<T>::Workspace optics;
    typename Camera<T>::Workspace camera;
    Buffer<Complex<T>> fields;
  };

  void add_signal(size_t channel, size_t row, const Complex<T>* a, const Complex<T>* b, T factor,
                  T* intensities) const;
  void add_camera_gradients(const State& state, const T* frames, const TermGradients<T>& terms,
                            Workspace& work) const;

  Layout layout_;
  Light<T> light_;
  Optics<T> optics_;
  Camera<T> camera_;
  std::vector<bool> opens_frame_;
  WorkspacePool<Workspace> workspaces_;
};

}  // namespace diffphase
