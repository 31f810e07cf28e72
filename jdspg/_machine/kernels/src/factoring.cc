// Factorisations of packed matrices, block by block. A failure is -inf or NaN, never an error.
#include <cmath>
#include <limits>

#include "blocks.h"
#include "dense.h"
#include "kernels.h"
#include "lapack.h"
#include "vector.h"

namespace jdspg::kernels {
namespace {

template <class T>
constexpr T not_a_number = std::numeric_limits<T>::quiet_NaN();

}  // namespace

void logdet(const Call& call) {
  with_working_type(call.inputs.at(2), call.scalar<Flag>(3), [&]<class T, class Work>(T, Work) {
    const Layout layout(call);
    const auto Z = layout.input<T>(call, 2);
    double sum = 0;
    for (const Block& block : layout.blocks)
      if (std::isfinite(sum)) sum += cholesky(block.unpack<Work>(Z));
    call.output<T>(0, 1)[0] = static_cast<T>(sum);
  });
}

void invert(const Call& call) {
  with_working_type(call.inputs.at(2), call.scalar<Flag>(3), [&]<class T, class Work>(T, Work) {
    const Layout layout(call);
    const auto Z = layout.input<T>(call, 2);
    const auto added = call.inputs.size() > 4 ? layout.input<T>(call, 4) : Z.first(0);
    const auto inverse = layout.output<T>(call, 1);
    double sum = 0;
    for (const Block& block : layout.blocks) {
      const auto matrix = added.empty()
                              ? block.unpack<Work>(Z)
                              : block.tabulate<Work>([=](Index k) { return Z[k] + added[k]; });
      if (!std::isfinite(sum += invert_and_negate(matrix))) {
        ranges::fill(inverse.first(layout.used), not_a_number<T>);
        break;
      }
      block.pack(matrix, inverse, T(-1));
    }
    call.output<T>(0, 1)[0] = static_cast<T>(sum);
  });
}

void smallest_eigenvalue(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Layout layout(call);
    T& smallest = call.output<T>(0, 1)[0] = std::numeric_limits<T>::infinity();
    for (const Block& block : layout.blocks) {
      const auto V = block.unpack<T>(layout.input<T>(call, 2));
      const auto L = block.unpack<T>(layout.input<T>(call, 3));
      const bool definite = std::isfinite(cholesky(L));
      if (definite) lapack::sygst(lapack::Reduction::quotient, V, L);
      if (!definite || !lower_is_finite(V)) {
        smallest = not_a_number<T>;
        return;
      }
      smallest = std::min(smallest, lapack::smallest_eigenvalue(V));
    }
  });
}

// With Z = L L', those of L'X L, and the bases L U and inv(L)'U.
void eigenpairs(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Layout layout(call);
    const Index n = layout.n;
    const bool pencil = call.inputs.size() > 3;
    const auto values = call.output<T>(0, n), first = call.output<T>(1, n * n);
    const auto second = pencil ? call.output<T>(2, n * n) : first;
    for (const Block& block : layout.blocks) {
      const auto U = block.unpack<T>(layout.input<T>(call, 2));
      const auto L = pencil ? block.unpack<T>(layout.input<T>(call, 3)) : Matrix<T>();
      const bool definite = !pencil || std::isfinite(cholesky(L));
      if (pencil && definite) lapack::sygst(lapack::Reduction::product, U, L);
      if (!definite || !lower_is_finite(U) ||
          !lapack::syevd(U, values.subspan(block.first, block.size()))) {
        for (const auto output : {values, first, second}) ranges::fill(output, not_a_number<T>);
        return;
      }
      const View<T> ahead = block.basis(first, n), back = block.basis(second, n);
      copy(U, ahead);
      if (!pencil) continue;
      copy(U, back);
      const Index size = block.size();
      parallel_ranges(size, strip_width<T>(size), 2.0 * size * size * size,
                      [&](Index start, Index count) {
                        lapack::trmm(L, ahead.some_columns(start, count));
                        lapack::trsm(L, 'T', back.some_columns(start, count));
                      });
    }
  });
}

// Likewise, but only those above one. The others have the value one, and vectors of zeros.
void leading_pencil(const Call& call) {
  with_working_type(call.inputs.at(2), call.scalar<Flag>(4), [&]<class T, class Work>(T, Work) {
    const Layout layout(call);
    const Index n = layout.n;
    require(layout.blocks.size() == 1, "the leading pencil needs one block");
    const auto values = call.output<T>(0, n);
    const std::array bases{call.output<T>(1, n * n), call.output<T>(2, n * n)};
    const auto M = layout.blocks[0].unpack<Work>(layout.input<T>(call, 2));
    const auto L = layout.blocks[0].unpack<Work>(layout.input<T>(call, 3));
    const Matrix<Work> U(n, n);
    std::vector<Work> found(n);
    const bool definite = std::isfinite(cholesky(L));
    if (definite) lapack::sygst(lapack::Reduction::product, M, L);
    const Index rank =
        definite && lower_is_finite(M) ? lapack::leading_eigenpairs<Work>(M, 1, found, U) : -1;
    if (rank < 0) {
      for (const auto output : {values, bases[0], bases[1]}) ranges::fill(output, not_a_number<T>);
      return;
    }
    std::fill(std::copy_n(found.begin(), rank, values.begin()), values.end(), 1);
    copy(U.some_columns(0, rank), M);
    parallel_for(2, 2.0 * n * n * (rank + 1), [&](Index back) {
      const View<Work> vectors = (back ? M : U).some_columns(0, rank);
      back ? lapack::trsm<Work>(L, 'T', vectors) : lapack::trmm<Work>(L, vectors);
      copy(vectors, square(bases[back], n));
      ranges::fill(bases[back].subspan(rank * n), 0);
    });
  });
}

}  // namespace jdspg::kernels
