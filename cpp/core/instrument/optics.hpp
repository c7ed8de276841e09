// The second stage: each channel's field, tilted, through its mask, beside the adjoint.
//
// The transform is periodic. No light wraps round if the grid holds source and view side by side
// and the masks are the transforms of kernels cut to that size.
#pragma once

#include <optional>

#include "core/fourier/complex_transform.hpp"
#include "core/instrument/layout.hpp"

namespace diffphase {

inline constexpr Range kEveryChannel{0, ~size_t{0}};

// A borrowed visit(channel, row, line), for each row of the view.
template <class T>
class RowVisitor {
 public:
  template <class Visit>
  explicit RowVisitor(const Visit& visit)
      : visit_(&visit), call_([](const void* body, size_t channel, size_t row, Complex<T>* line) {
          vectorised([&] { (*static_cast<const Visit*>(body))(channel, row, line); });
        }) {}
  void operator()(size_t channel, size_t row, Complex<T>* line) const {
    call_(visit_, channel, row, line);
  }

 private:
  const void* visit_;
  void (*call_)(const void*, size_t, size_t, Complex<T>*);
};

template <class T>
class Optics {
 public:
  struct Workspace {
    Spectrum<T> spectrum;
    std::optional<Spectrum<T>> shared;    // the source's coefficients, if no channel changes them
    std::optional<Spectrum<T>> incident;  // the same of any channel, for the masks' gradient
    Buffer<Complex<T>> returned;          // one channel's field, for its tilt's gradient
  };

  // offsets[c] is where channel c's field starts among the fields.
  Optics(const Layout& layout, size_t mask_count, const std::vector<size_t>& offsets);

  // `masks` holds whole grids one after another, in the order of fftfreq.
  void set_masks(const Complex<T>* masks);
  void set_tilts(const std::vector<Channel>& channels);
  // Takes the masks' gradient from the order in which it is summed to that of set_masks().
  void unpack(const Complex<T>* packed, Complex<T>* masks) const;

  [[nodiscard]] size_t mask_size() const { return masks_.size() * transform_.size(); }
  [[nodiscard]] Workspace make_workspace() const;

  // One mask, column by column and with the 1/N of the inverse, to be written in place.
  [[nodiscard]] Buffer<Complex<T>>& packed_mask(size_t mask) { return masks_[mask]; }

  // Both may take the channels a few at a time, in order, each with a workspace of its own.
  void forward(const Complex<T>* fields, RowVisitor<T> store, Workspace& work, size_t threads,
               Range channels = kEveryChannel) const;
  // `load` fills each row of the view; the results add to `back`. The gradients of masks and tilts
  // are those at `fields`.
  void adjoint(RowVisitor<T> load, Complex<T>* back, const Complex<T>* fields,
               const TermGradients<T>& terms, Workspace& work, size_t threads,
               Range channels = kEveryChannel) const;

 private:
  struct Path {
    size_t mask;
    size_t offset;
    Buffer<Complex<T>> row_ramp;
    Buffer<Complex<T>> column_ramp;
  };

  void clear_outside(Complex<T>* line, Range kept) const;
  void enter(const Path& path, const Complex<T>* fields, Spectrum<T>& spectrum,
             size_t threads) const;
  void leave(const Path& path, Spectrum<T>& spectrum, Complex<T>* field, size_t threads) const;
  void illuminate(const Path& path, const Complex<T>* fields, Workspace& work,
                  size_t threads) const;
  void add_tilt_gradient(const Complex<T>* field, const Complex<T>* back, T* tilt) const;

  ComplexTransform<T> transform_;
  Window source_;
  Window view_;
  std::vector<Buffer<Complex<T>>> masks_;
  std::vector<Path> paths_;
  bool shares_source_ = false;
};

}  // namespace diffphase
