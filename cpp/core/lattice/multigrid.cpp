#include "core/lattice/multigrid.hpp"

namespace diffphase {
namespace {

// Two Jacobi sweeps with Chebyshev's weights damp the upper three quarters of the spectrum.
constexpr float kGentleWeight = 0.56F;
constexpr float kStrongWeight = 1.39F;

// Calls use(pixel, preconditioned residual) along one row.
template <class Level, class Use>
void for_residuals(const Level& level, size_t row, const Use& use) {
  const Lattice& grid = level.lattice;
  const size_t first = row * grid.columns;
  const float* x = &level.solution[first];
  const float* x_above = &level.solution[grid.above(row) * grid.columns];
  const float* x_below = &level.solution[grid.below(row) * grid.columns];
  const float* up = &level.down[grid.above(row) * grid.columns];
  const float* down = &level.down[first];
  const float* across = &level.across[first];
  const float* source = &level.source[first];
  const auto inflow = [=](size_t i, size_t left, size_t right) {
    return source[i] + up[i] * (x_above[i] - x[i]) + down[i] * (x_below[i] - x[i]) +
           across[left] * (x[left] - x[i]) + across[i] * (x[right] - x[i]);
  };
  if (level.anchor.empty()) {
    for_neighbours(grid,
                   [=](size_t i, size_t left, size_t right) { use(i, inflow(i, left, right)); });
  } else {
    for_neighbours(grid, [=, anchor = &level.anchor[first]](size_t i, size_t left, size_t right) {
      use(i, inflow(i, left, right) - anchor[i] * x[i]);
    });
  }
}

// Adds a fine row to a coarse one, in pairs if that axis is halved.
void add_row(const float* fine, size_t count, size_t shift, float scale, float* coarse) {
  if (shift == 0) {
    simd_for(0, count, [=](size_t i) { coarse[i] += scale * fine[i]; });
    return;
  }
  simd_for(0, count / 2, [=](size_t i) { coarse[i] += scale * (fine[2 * i] + fine[2 * i + 1]); });
  if (count % 2 == 1) coarse[count / 2] += scale * fine[count - 1];
}

}  // namespace

Multigrid::Level::Level(const Lattice& grid)
    : lattice(grid),
      down(grid.size()),
      across(grid.size()),
      inverse_diagonal(grid.size()),
      source(grid.size()),
      solution(grid.size()),
      spare(grid.size()) {}

Multigrid::Multigrid(const Lattice& lattice) {
  Lattice grid = lattice;
  levels_.emplace_back(grid);
  while (grid.rows > 2 || grid.columns > 2) {
    // With unequal spacings, halve only the finer axis until they match.
    const bool rows =
        grid.rows > 2 && (grid.columns <= 2 || 2 * grid.row_weight > grid.column_weight);
    const bool columns =
        grid.columns > 2 && (grid.rows <= 2 || 2 * grid.column_weight > grid.row_weight);
    require(rows || columns, "the pixel spacings are not positive");
    if (rows) {
      levels_.back().row_shift = 1;
      grid.rows = (grid.rows + 1) / 2;
      grid.row_weight /= 4;
    }
    if (columns) {
      levels_.back().column_shift = 1;
      grid.columns = (grid.columns + 1) / 2;
      grid.column_weight /= 4;
    }
    levels_.emplace_back(grid);
  }
}

void Multigrid::pin(Level& level, const float* free) {
  const Lattice& grid = level.lattice;
  level.anchor.assign(grid.size(), 0);
  const auto close = [&](float& face, size_t near, size_t far) {
    level.anchor[near] += free[near] * (1 - free[far]) * face;
    level.anchor[far] += free[far] * (1 - free[near]) * face;
    face *= free[near] * free[far];
  };
  for (size_t row = 0; row < grid.rows; ++row) {
    for (size_t column = 0; column < grid.columns; ++column) {
      const size_t i = row * grid.columns + column;
      close(level.down[i], i, grid.below(row) * grid.columns + column);
      close(level.across[i], i, row * grid.columns + grid.right(column));
    }
  }
}

// A coarse face is the sum of the fine faces it covers, halved where the path grew twice as long.
void Multigrid::restrict_operator(const Level& fine, Level& coarse) {
  const size_t n = fine.lattice.columns;
  const size_t m = coarse.lattice.columns;
  std::fill(coarse.down.begin(), coarse.down.end(), 0.0F);
  std::fill(coarse.across.begin(), coarse.across.end(), 0.0F);
  coarse.anchor.assign(fine.anchor.empty() ? 0 : coarse.lattice.size(), 0);
  const float down_scale = fine.row_shift == 1 ? 0.5F : 1;
  const float across_scale = fine.column_shift == 1 ? 0.5F : 1;
  for (size_t row = 0; row < fine.lattice.rows; ++row) {
    const size_t target = (row >> fine.row_shift) * m;
    if (fine.row_shift == 0 || row % 2 == 1 || row + 1 == fine.lattice.rows) {
      add_row(&fine.down[row * n], n, fine.column_shift, down_scale, &coarse.down[target]);
    }
    for (size_t column = 0; column < m; ++column) {
      const size_t last = std::min(((column + 1) << fine.column_shift) - 1, n - 1);
      coarse.across[target + column] += across_scale * fine.across[row * n + last];
    }
    if (!fine.anchor.empty()) {
      add_row(&fine.anchor[row * n], n, fine.column_shift, 0.6F, &coarse.anchor[target]);
    }
  }
}

void Multigrid::invert_diagonal(Level& level, size_t threads) {
  const Lattice& grid = level.lattice;
  for_parts(grid.rows, grid.columns, threads, [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; ++row) {
      const size_t first = row * grid.columns;
      float* out = &level.inverse_diagonal[first];
      for_neighbours(
          grid, [out, up = &level.down[grid.above(row) * grid.columns], down = &level.down[first],
                 across = &level.across[first]](size_t i, size_t left, size_t /*right*/) {
            out[i] = up[i] + down[i] + across[left] + across[i];
          });
      if (!level.anchor.empty()) add_row(&level.anchor[first], grid.columns, 0, 1, out);
      simd_for(0, grid.columns, [=](size_t i) { out[i] = out[i] > 0 ? 1 / out[i] : 0; });
    }
  });
}

void Multigrid::coarsen(size_t threads) {
  for (size_t depth = 0; depth < levels_.size(); ++depth) {
    if (depth > 0) vectorised([&] { restrict_operator(levels_[depth - 1], levels_[depth]); });
    invert_diagonal(levels_[depth], threads);
  }
}

void Multigrid::relax(Level& level, float weight, size_t threads) {
  const size_t n = level.lattice.columns;
  for_parts(level.lattice.rows, n, threads, [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; ++row) {
      for_residuals(level, row,
                    [weight, out = &level.spare[row * n], x = &level.solution[row * n],
                     inverse = &level.inverse_diagonal[row * n]](size_t i, float residual) {
                      out[i] = x[i] + weight * inverse[i] * residual;
                    });
    }
  });
  std::swap(level.solution, level.spare);
}

void Multigrid::restrict_residual(Level& fine, Level& coarse, size_t threads) {
  const size_t n = fine.lattice.columns;
  const size_t m = coarse.lattice.columns;
  for_parts(coarse.lattice.rows, n << fine.row_shift, threads, [&](size_t begin, size_t end) {
    float* line = &fine.spare[(begin << fine.row_shift) * n];
    for (size_t target = begin; target < end; ++target) {
      std::fill_n(&coarse.source[target * m], m, 0.0F);
      const size_t stop = std::min((target + 1) << fine.row_shift, fine.lattice.rows);
      for (size_t row = target << fine.row_shift; row < stop; ++row) {
        for_residuals(fine, row, [=](size_t i, float residual) { line[i] = residual; });
        add_row(line, n, fine.column_shift, 1, &coarse.source[target * m]);
      }
    }
  });
}

void Multigrid::prolong(const Level& coarse, Level& fine, size_t threads) {
  const size_t n = fine.lattice.columns;
  for_parts(fine.lattice.rows, n, threads, [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; ++row) {
      const float* from = &coarse.solution[(row >> fine.row_shift) * coarse.lattice.columns];
      float* x = &fine.solution[row * n];
      if (fine.column_shift == 0) {
        add_row(from, n, 0, 1, x);
        continue;
      }
      simd_for(0, n / 2, [=](size_t i) {
        x[2 * i] += from[i];
        x[2 * i + 1] += from[i];
      });
      if (n % 2 == 1) x[n - 1] += from[n / 2];
    }
  });
}

// The sweeps after the coarse correction mirror those before it, which keeps M symmetric.
void Multigrid::cycle(size_t depth, size_t threads) {
  Level& level = levels_[depth];
  for_each(level.lattice.size(), threads,
           [x = level.solution.data(), source = level.source.data(),
            inverse = level.inverse_diagonal.data()](size_t i) {
             x[i] = kStrongWeight * inverse[i] * source[i];
           });
  relax(level, kGentleWeight, threads);
  if (depth + 1 < levels_.size()) {
    restrict_residual(level, levels_[depth + 1], threads);
    cycle(depth + 1, threads);
    prolong(levels_[depth + 1], level, threads);
  }
  relax(level, kGentleWeight, threads);
  relax(level, kStrongWeight, threads);
}

}  // namespace diffphase
