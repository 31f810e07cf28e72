// Guesses for a stack of small problems that share a box, with one problem in each vector lane.
//
// A small column is too short to fill the registers, and most of its time goes to branches. Here
// the lasso of `lasso.h` is solved by plain coordinate descent on all rows, which has none. Nothing
// is checked: a guess counts only once the sweeps' kernel has certified it.
#include <cmath>

#include "kernels.h"
#include "threads.h"
#include "vector.h"

namespace jdspg::sweeps {
namespace {

using R = Register<float, 32>;
using Lanes = R::Type;

// A guess that needs more than this is left to the sweeps.
constexpr int max_sweeps = 12, passes_per_column = 2;

// An n x n matrix in each lane.
class Stack {
 public:
  explicit Stack(Index n) : values_(R::lanes * n, n) {
    std::fill_n(values_.data, values_.stride * n, 0);
  }

  Lanes* column(Index j) const { return &R::at(values_(0, j)); }
  Lanes& operator()(Index i, Index j) const { return column(j)[i]; }

 private:
  Matrix<float> values_;
};

// In the units of a unit diagonal. Column j of `beta` has X_jj on its diagonal between visits.
struct Problems {
  Index n;
  Stack Z{n}, low{n}, high{n}, beta{n};
  Matrix<float> scratch{R::lanes * n, 1};

  // product = Z b. Four rows' sums stay in registers; past the end, the last row is repeated.
  void multiply(const Lanes* b, Lanes* product) const {
    for (Index first = 0; first < n; first += 4) {
      Lanes sums[4]{};
      const auto row = [&](Index k) { return std::min(first + k, n - 1); };
      for (Index i = 0; i < n; ++i)
        for (Index k = 0; k < 4; ++k) sums[k] += b[i] * Z(i, row(k));
      for (Index k = 0; k < 4; ++k) product[row(k)] = sums[k];
    }
  }

  // Maximises over column j, and adds to `movement` as in `Effort`.
  void update(Index j, Lanes& movement) {
    Lanes *const b = beta.column(j), *const fitted = &R::at(scratch(0, 0));
    // Not `clip`: to return a register by value changes the ABI outside AVX code.
    const auto into_box = [&](Index i, Lanes& z) {
      z = z > high(i, j) ? high(i, j) : z;
      z = z < low(i, j) ? low(i, j) : z;
    };
    b[j] = Lanes{};
    multiply(b, fitted);
    for (int pass = 0; pass < passes_per_column; ++pass) {
      for (Index i = 0; i < n; ++i) {
        if (i == j) continue;
        const Lanes rest = fitted[i] - b[i], old = b[i];
        Lanes z = rest;
        into_box(i, z);
        b[i] = z - rest;
        // Copies, which the stores below cannot alias.
        const Lanes step = b[i] - old, *const column = Z.column(i);
        for (Index k = 0, rows = n; k < rows; ++k) fitted[k] += step * column[k];
      }
    }
    Lanes explained{}, moves{};
    for (Index i = 0; i < n; ++i) {
      if (i == j) continue;
      explained += b[i] * fitted[i];
      into_box(i, fitted[i]);
      const Lanes move = fitted[i] - Z(i, j);
      moves += move * move * beta(i, i);
      Z(i, j) = Z(j, i) = fitted[i];
    }
    b[j] = 1 / (1 - explained);
    movement += moves * b[j];
  }

  // Until every lane's movement is within `aim`, or is NaN.
  void solve(double aim) {
    bool moving = true;
    for (int sweep = 0; moving && sweep < max_sweeps; ++sweep) {
      Lanes movement{};
      for (Index j = 0; j < n; ++j) update(j, movement);
      moving = false;
      for (Index lane = 0; lane < R::lanes; ++lane) moving |= movement[lane] > aim;
    }
  }
};

}  // namespace
}  // namespace jdspg::sweeps

void jdspg::kernels::guess(const Call& call) {
  using namespace sweeps;
  const Index n = call.inputs.at(0).axis(0), batch = call.inputs[0].axis(2), size = n * n;
  const auto stack = call.input<double>(0, batch * size);
  const auto positive = square(call.input<double>(1, size), n),
             negative = square(call.input<double>(2, size), n);
  const double mu = call.scalar<double>(3), aim = call.scalar<double>(4) * n;
  const auto all_W = call.output<double>(0, batch * size),
             all_X = call.output<double>(1, batch * size);
  parallel_ranges(batch, R::lanes, 100.0 * batch * size, [&](Index first, Index lanes) {
    const auto item = [&](auto all, Index lane) {
      return square(all.subspan((first + lane) * size, size), n);
    };
    Problems p{n};
    const Matrix<double> scale(n, lanes);
    for (Index lane = 0; lane < lanes; ++lane) {
      const auto C = item(stack, lane);
      for (Index j = 0; j < n; ++j) {
        scale(j, lane) = 1 / std::sqrt(C(j, j) + positive(j, j));
        p.Z(j, j)[lane] = p.beta(j, j)[lane] = 1;
        for (Index i = 0; i < j; ++i) {
          const double d = scale(i, lane) * scale(j, lane);
          p.Z(i, j)[lane] = p.Z(j, i)[lane] = C(i, j) * d;
          p.low(i, j)[lane] = p.low(j, i)[lane] = (C(i, j) - negative(i, j)) * d;
          p.high(i, j)[lane] = p.high(j, i)[lane] = (C(i, j) + positive(i, j)) * d;
        }
      }
    }
    vectorized([&] { p.solve(aim); });
    for (Index lane = 0; lane < lanes; ++lane) {
      const auto C = item(stack, lane);
      const View<double> W = item(all_W, lane), X = item(all_X, lane);
      for (Index j = 0; j < n; ++j) {
        const double own = mu * p.beta(j, j)[lane] * scale(j, lane);
        W(j, j) = positive(j, j);
        X(j, j) = own * scale(j, lane);
        for (Index i = 0; i < j; ++i) {
          W(i, j) = W(j, i) = p.Z(i, j)[lane] / (scale(i, lane) * scale(j, lane)) - C(i, j);
          X(i, j) = X(j, i) = -p.beta(i, j)[lane] * own * scale(i, lane);
        }
      }
    }
  });
}
