#include "core/lattice/cumulative.hpp"

#include <algorithm>
#include <limits>
#include <tuple>

#include "core/lattice/regions.hpp"

namespace diffphase {
namespace {

constexpr size_t kDark = std::numeric_limits<size_t>::max();

struct Axis {
  const double* steps;
  size_t length, stride;
  size_t lines, line_stride;
};

// Pieces of a phase, each right but for a constant.
class Pieces {
 public:
  // The pieces are chains: runs of lit pixels along `axis` that stay inside a tile.
  Pieces(const Axis& axis, const std::uint8_t* lit, size_t tile)
      : phase_(axis.length * axis.lines), labels_(phase_.size(), kDark) {
    for (size_t line = 0; line < axis.lines; ++line) {
      for (size_t first = 0; first < axis.length; first += tile) {
        for (size_t j = first; j < std::min(first + tile, axis.length); ++j) {
          const size_t i = line * axis.line_stride + j * axis.stride;
          if (lit[i] == 0) continue;
          if (j > first && lit[i - axis.stride] != 0) {
            phase_[i] = phase_[i - axis.stride] + axis.steps[i - axis.stride];
            labels_[i] = labels_[i - axis.stride];
          } else {
            labels_[i] = nodes_.size();
            nodes_.push_back({nodes_.size(), 0, 1});
          }
        }
      }
    }
  }

  // Joins pieces across each border along `axis` whose number is `chosen`, longest contact first.
  template <class Chosen>
  void join(const Axis& axis, const Chosen& chosen) {
    std::vector<Contact> contacts;
    for (size_t border = 1; border < axis.length; ++border) {
      if (!chosen(border)) continue;
      for (size_t line = 0; line < axis.lines; ++line) {
        const size_t to = line * axis.line_stride + border * axis.stride;
        const size_t from = to - axis.stride;
        if (labels_[from] == kDark || labels_[to] == kDark) continue;
        const auto [near, near_offset] = root(labels_[from]);
        const auto [far, far_offset] = root(labels_[to]);
        if (contacts.empty() || contacts.back().near != near || contacts.back().far != far) {
          contacts.push_back({near, far, 0, 0});
        }
        contacts.back().gap +=
            phase_[from] + near_offset + axis.steps[from] - phase_[to] - far_offset;
        contacts.back().length += 1;
      }
    }
    std::sort(contacts.begin(), contacts.end(), [](const Contact& a, const Contact& b) {
      return std::tie(b.length, a.near, a.far, a.gap) < std::tie(a.length, b.near, b.far, b.gap);
    });
    for (const Contact& contact : contacts) link(contact);
  }

  // `other` must divide the image into the same pieces.
  void average_with(const Pieces& other) {
    for (size_t i = 0; i < phase_.size(); ++i) phase_[i] += (other.at(i) - at(i)) / 2;
  }

  [[nodiscard]] double at(size_t pixel) const {
    return labels_[pixel] == kDark ? 0 : phase_[pixel] + root(labels_[pixel]).second;
  }

 private:
  struct Node {
    size_t parent;
    double offset;  // from the parent
    size_t size;
  };
  struct Contact {
    size_t near, far;
    double gap;  // the sum of what the far piece lacks
    double length;
  };

  [[nodiscard]] std::pair<size_t, double> root(size_t label) const {
    double offset = 0;
    for (; nodes_[label].parent != label; label = nodes_[label].parent)
      offset += nodes_[label].offset;
    return {label, offset};
  }

  // The smaller tree goes under the larger, which keeps paths short.
  void link(const Contact& contact) {
    auto [upper, near_offset] = root(contact.near);
    auto [lower, far_offset] = root(contact.far);
    if (upper == lower) return;
    double shift = contact.gap / contact.length + near_offset - far_offset;
    if (nodes_[upper].size < nodes_[lower].size) {
      std::swap(upper, lower);
      shift = -shift;
    }
    nodes_[lower].parent = upper;
    nodes_[lower].offset = shift;
    nodes_[upper].size += nodes_[lower].size;
  }

  std::vector<double> phase_;
  std::vector<size_t> labels_;
  std::vector<Node> nodes_;
};

}  // namespace

void cumulative_reconstruction(const PhaseSteps& steps, size_t tile, double* phase) {
  require(tile > 0, "a tile needs at least one pixel");
  const Axis down{steps.down, steps.rows, steps.columns, steps.columns, 1};
  const Axis across{steps.across, steps.columns, 1, steps.rows, steps.columns};
  const auto aligned_chains = [&](const Axis& along, const Axis& sideways) {
    Pieces pieces(along, steps.lit, tile);
    pieces.join(sideways, [=](size_t border) { return border % tile != 0; });
    return pieces;
  };
  Pieces pieces = aligned_chains(across, down);
  pieces.average_with(aligned_chains(down, across));
  for (size_t size = tile; size < std::max(steps.rows, steps.columns); size *= 2) {
    const auto between_pairs = [=](size_t border) { return border % (2 * size) == size; };
    pieces.join(across, between_pairs);
    pieces.join(down, between_pairs);
  }
  for (size_t i = 0; i < steps.rows * steps.columns; ++i) phase[i] = pieces.at(i);

  Regions regions;
  regions.find(Lattice{steps.rows, steps.columns}, steps.lit, 1);
  regions.balance(phase, static_cast<const double*>(nullptr));
}

}  // namespace diffphase
