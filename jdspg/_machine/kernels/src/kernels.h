// Every kernel, with its inputs and outputs. "Layout" stands for the two inputs of `blocks.h`.
#pragma once

#include "call.h"

namespace jdspg::kernels {

// packing.cc
void split(const Call&);   // linked (n, n) -> layout
void pack(const Call&);    // layout, matrix, d -> packed, times d d'
void unpack(const Call&);  // layout, packed, d, [C] -> matrix, times d d'
void outer(const Call&);   // layout, d -> packed d d'
void zeros(const Call&);   // anything -> any arrays, filled with zeros

// sums.cc
void sums(const Call&);       // vectors -> the sum of each
void totals(const Call&);     // layout, packed matrices -> the sum of all entries of each
void dots(const Call&);       // layout, packed A, packed B's -> Tr(A B) for each
void largest(const Call&);    // layout, packed -> its largest entry
void symmetric(const Call&);  // matrix, tolerance -> whether it is finite and symmetric

// factoring.cc
void logdet(const Call&);               // layout, Z, coarse -> logdet Z
void invert(const Call&);               // layout, Z, coarse, [added to Z] -> logdet Z, inv(Z)
void smallest_eigenvalue(const Call&);  // layout, V, Z -> that of V relative to Z
void eigenpairs(const Call&);           // layout, X, [Z] -> eigenvalues, basis, [second basis]
void leading_pencil(const Call&);       // layout, X, Z, coarse -> the same, where they exceed one

// products.cc
void congruence(const Call&);           // layout, X, V, coarse -> X V X
void compose(const Call&);              // layout, basis B, values -> B diag(values) B'
void rotate(const Call&);               // layout, B, V, back -> B'V B, or B V B'
void composed_congruence(const Call&);  // layout, B, values, V -> Q V Q, for that Q
void squared_residual(const Call&);     // layout, Z, X -> Tr((Z X - I)^2)
void leading_space(const Call&);        // layout, Z, damping -> space
void precondition(const Call&);         // layout, space, V, M -> M (T (M V) + (M V) T) / 2

// steps.cc; "iterate" stands for W, X, and the costs of positive and of negative entries
void stationarity(const Call&);  // layout, iterate -> the gain of a scaled, projected step
void moved(const Call&);         // layout, W, V, costs, length -> W + length V, projected
void divide(const Call&);        // layout, iterate, alpha -> metric, mixed
void secant(const Call&);  // layout, old W, X, new W, X -> step, drop, step . old X, step . drop

// lbfgs.cc; "history" stands for metric, mixed, steps (y, W), drops (y, W), newest, usable
void backward(const Call&);  // layout, history, gradient in y -> q (y, W), weights
void forward(const Call&);   // layout, history, guess (y, W), weights, alpha -> direction (y, W)

// rows/; "terms" stands for the four inputs of `terms.h`, and "factor" for the stream of `gram.cc`:
// its nodes and values, the rows' scale, its length, the number of nodes, and whether it is exact
void apply_terms(const Call&);    // terms, gain, X -> A(gain X)
void adjoint_terms(const Call&);  // terms, gain, y, n -> gain A'y
void factor_gram(const Call&);    // terms, gain, n, ridge -> factor
void solve_gram(const Call&);     // factor, right-hand side -> solution
// Both take the diagonal to add, a size and a ridge first, and give L and whether it is definite.
void factor_restricted(const Call&);  // M, (row, i, j, value)
void factor_complement(const Call&);  // L, its size, (row, column, value)
void solve_restricted(const Call&);   // L, size, right-hand side -> solution

// sweeps/kernel.cc; `sweeps/transfer.h` names its buffers, which may have leading batch axes
void sweep(const Call&);
void sweep_runs(const Call&);   // a last input marks the items that start from the one before
void sweep_joint(const Call&);  // joint/kernel.cc
void sweep_lean(const Call&);   // sweeps/lean.cc, which takes no batch

// sweeps/tangent_kernel.cc, which names its own; likewise
void tangent(const Call&);

// screening.cc; "entries" stands for the four outputs of `entries.h`
void large_products(const Call&);  // unit rows, roots, top, bottom, level, margin -> entries

// chordal/; "pattern" stands for the four inputs of `pattern.h`
void minimum_degree(const Call&);  // graph as CSR, most entries -> order, whether it has no more
void complete(const Call&);        // pattern, Z -> logdet of its completion, [the inverse of that]
void extend(const Call&);  // pattern, Z, which entries are given -> Z with a guess at the others
void factor_sparse(const Call&);  // pattern, X -> logdet X, panels unless they have no room
// pattern, panels, diagonal of inv(X), stiffness, pairs as CSC, error, floor, first column, end ->
// the entries of inv(X) above the floor, and those at the pairs
void inverse_entries(const Call&);

// interrupts.cc
void interrupt(const Call&);    // number ->
void interrupted(const Call&);  // number, anything -> whether that number has been interrupted

}  // namespace jdspg::kernels
