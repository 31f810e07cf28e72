// Factorisations and products of full matrices, as tasks of single-threaded BLAS calls. Symmetric
// arguments and results use their lower triangles.
#pragma once

#include "matrix.h"

namespace jdspg {

// B = B inv(L)', on one thread.
template <class T>
void substitute(View<T> L, View<T> B);

// Replaces A by its Cholesky factor. Returns logdet A, or -inf unless A is finite and definite.
template <class T>
double cholesky(View<T> A);

// Replaces A by minus its inverse. Returns logdet A as `cholesky` does.
template <class T>
double invert_and_negate(View<T> A);

// C = A B, for symmetric A.
template <class T>
void multiply_symmetric(View<T> A, View<T> B, View<T> C);

// Tr((Z X - I)^2), for X with both its triangles.
template <class T>
double squared_residual(View<T> Z, View<T> X);

// Copies the lower triangle onto the upper.
template <class T>
void mirror(View<T> A);

// The rows or columns in one task, for a matrix of this size. Each task packs its operands anew,
// which favours few; an even load favours many.
template <class T>
Index strip_width(Index n) {
  const Index size =
      std::is_same_v<T, float> ? 2 * n : n;  // packing costs more beside float's speed
  return size < 600 ? 64 : size < 1800 ? 128 : 256;
}

}  // namespace jdspg
