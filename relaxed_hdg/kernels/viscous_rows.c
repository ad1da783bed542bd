/* forms.viscous_form plus forms.excess_viscous_form, applied to a velocity, for a batch of cells at
   a time. Each stored block is read from memory once.

   The caller defines DIM, the numbers of divergence-free functions NB and of all functions NS, of
   modes NM of a tensor's entry, of modes NA of û on a side, and of quadrature points NQ. */
#define SIDES (DIM + 1)
#define ENTRIES (DIM * DIM)
#define TENSOR (ENTRIES * NM)
#define ALONG (SIDES * NA)
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define FOUR(i) _Pragma("GCC unroll 4") FOR(i, 4)

typedef struct {
  int64_t cells, symmetric;
  /* The blocks of `StoredPieces`, as [batch][row][column]. */
  const lanes *stress, *gradients, *traces, *lift, *facet_mass;
  const lanes *weights;              /* [batch][NQ] */
  const double *to_points, *to_modes; /* for `multiply`, between NM modes and NQ points */
} workspace;

/* y += A x. Four rows go at once, or each sum would wait on its additions. */
static inline void add_product(int rows, int columns, const lanes *A, const lanes *restrict x,
                               lanes *restrict y) {
  int i = 0;
  for (; i + 4 <= rows; i += 4) {
    lanes sums[4] = {y[i], y[i + 1], y[i + 2], y[i + 3]};
    FOR(j, columns) FOUR(r) sums[r] += A[(i + r) * columns + j] * x[j];
    FOUR(r) y[i + r] = sums[r];
  }
  for (; i < rows; i++) FOR(j, columns) y[i] += A[i * columns + j] * x[j];
}

/* y += A^T x, for a matrix that is not yet in the cache. */
static inline void add_transposed(int rows, int columns, const lanes *A, const lanes *restrict x,
                                  lanes *restrict y) {
  FOR(i, rows) FOR(j, columns) y[j] += stream(A++) * x[i];
}

/* Replaces a tensor by the moments of its product with `factors` [NQ]. */
static inline void weigh(const workspace *w, const lanes *factors, lanes *tensor) {
  FOR(e, ENTRIES) {
    lanes values[NQ + PANEL], moments[NM + PANEL];
    multiply(NQ, NM, NM, w->to_points, tensor + e * NM, values);
    FOR(q, NQ) values[q] *= factors[q];
    multiply(NM, NQ, NQ, w->to_modes, values, moments);
    FOR(m, NM) tensor[e * NM + m] = moments[m];
  }
}

/* forms.shear_rate, squared, as [cell][NQ]. */
void squared_shear_rate(const workspace *w, const double *velocity, double *result) {
  for (int64_t first = 0, b = 0; first < w->cells; first += LANES, b++) {
    int32_t cells[LANES];
    lanes u[NB], stress[TENSOR] = {0}, squares[NQ] = {0};
    batch_cells(first, w->cells, cells);
    gather(NB, velocity, cells, u);
    add_transposed(NB, TENSOR, w->stress + b * NS * TENSOR, u, stress);
    FOR(i, DIM) FOR(j, i + 1) {
      lanes strain[NM], values[NQ + PANEL];
      FOR(m, NM) strain[m] = stress[(i * DIM + j) * NM + m];
      if (!w->symmetric) FOR(m, NM) strain[m] += stress[(j * DIM + i) * NM + m];
      multiply(NQ, NM, NM, w->to_points, strain, values);
      FOR(q, NQ) squares[q] += (i == j ? 0.5 : 1.0) * values[q] * values[q];
    }
    scatter(NQ, squares, cells, result);
  }
}

/* The rows of the first `tests` functions, and of û. `per_cell` is [cell][2]: the least viscosity,
   and what stands for the viscosity times the penalty. */
void rows(const workspace *w, const double *viscosity, const double *per_cell,
          const double *velocity, const double *along, int64_t tests, double *cell_rows,
          double *side_rows) {
  for (int64_t first = 0, b = 0; first < w->cells; first += LANES, b++) {
    const lanes *D = w->stress + b * TENSOR * NS, *T = w->traces + b * 2 * ALONG * NS;
    const lanes *L = w->lift + b * ALONG * TENSOR, *G = w->gradients + b * (NS * (NS + 1) / 2);
    int32_t cells[LANES];
    lanes u[NS] = {0}, excess[NQ], own[2], facet[ALONG], traces[2 * ALONG] = {0}, y[NS];
    lanes stress[TENSOR] = {0}, lifted[TENSOR] = {0}, sides[ALONG] = {0};
    lanes *shear = traces, *jump = traces + ALONG;
    batch_cells(first, w->cells, cells);
    gather(NB, velocity, cells, u);
    gather(NQ, viscosity, cells, excess);
    gather(2, per_cell, cells, own);
    gather(ALONG, along, cells, facet);
    const lanes least = own[0], penalty = own[1];
    FOR(q, NQ) excess[q] = w->weights[b * NQ + q] * (excess[q] - least);

    add_transposed(NB, 2 * ALONG, T, u, traces);
    FOR(a, ALONG) jump[a] -= facet[a];
    add_transposed(NB, TENSOR, D, u, stress);
    weigh(w, excess, stress);
    add_transposed(ALONG, TENSOR, L, jump, lifted);
    add_product(ALONG, TENSOR, L, stress, sides);
    weigh(w, excess, lifted);
    FOR(s, SIDES) {
      lanes penalised[NA] = {0};
      add_product(NA, NA, w->facet_mass + (b * SIDES + s) * NA * NA, jump + s * NA, penalised);
      FOR(a, NA) sides[s * NA + a] += least * shear[s * NA + a] - penalty * penalised[a];
    }
    scatter(ALONG, sides, cells, side_rows);

    multiply_symmetric(tests, G, u, y);
    FOR(i, tests) y[i] *= least;
    FOR(m, TENSOR) stress[m] = (w->symmetric ? 0.5 : 1.0) * stress[m] - lifted[m];
    add_product(tests, TENSOR, D, stress, y);
    FOR(a, ALONG) {
      shear[a] = -least * jump[a];
      jump[a] = -sides[a];
    }
    add_product(tests, 2 * ALONG, T, traces, y);
    scatter(tests, y, cells, cell_rows);
  }
}
