// The last stage: from the intensity on the view to recorded frames, beside its adjoint.
//
// frame = gain * (taps convolved with the binned intensity) + background. The taps are one line
// along the rows and one along the columns, which together blur and shift. Beyond the frame the
// image continues as its edge.
#pragma once

#include "core/instrument/layout.hpp"

namespace diffphase {

// Each is empty if the camera lacks that term. Frames take them in turn, so one serves all.
template <class T>
struct CameraTerms {
  size_t tap_count = 0;  // odd
  Buffer<T> taps;        // (frames or 1, 2, tap_count)
  Buffer<T> gain;        // (frames or 1, rows, columns), like the next
  Buffer<T> background;
};

template <class T>
class Camera {
 public:
  struct Workspace {
    Buffer<T> unbinned, weighted, first, second;
  };

  explicit Camera(const Layout& layout);
  void set(CameraTerms<T> terms);

  [[nodiscard]] const CameraTerms<T>& terms() const { return terms_; }
  [[nodiscard]] size_t frames() const { return frames_; }
  [[nodiscard]] size_t columns() const { return columns_; }
  [[nodiscard]] size_t frame_size() const { return rows_ * columns_; }
  [[nodiscard]] size_t outputs() const { return frames_ * frame_size(); }
  [[nodiscard]] Workspace make_workspace() const;

  // Where the intensities go that are to end in `frames`.
  T* intensities(T* frames, Workspace& work) const {
    return binning_ > 1 ? work.unbinned.data() : frames;
  }
  void bin(T* frames, const Workspace& work) const;
  // The linear part of the rest, in place, and then the constant one.
  void respond(T* frames, Workspace& work) const;
  void add_background(T* frames) const;

  // The transpose of bin() and respond(); returns the weights on the intensities.
  const T* adjoint(const T* frames, Workspace& work) const;
  // Adds the camera's own gradients. `binned` is what bin() gave.
  void add_gradients(const T* binned, const T* frames, const TermGradients<T>& out,
                     Workspace& work) const;

 private:
  enum class Pass : bool { forward, transposed };

  [[nodiscard]] size_t taps_at(size_t frame, size_t axis) const;
  void convolve(const T* in, T* out, size_t frame, size_t axis, Pass pass) const;
  void add_shifted(const T* in, T* out, T factor, size_t tap, size_t axis, Pass pass) const;
  void apply_gain(const T* in, T* out, size_t frame) const;
  template <class Visit>
  void for_bins(const Visit& visit) const;

  size_t binning_;
  size_t rows_;
  size_t columns_;
  size_t frames_ = 0;
  CameraTerms<T> terms_;
};

}  // namespace diffphase
