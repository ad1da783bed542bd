/* forms.convection for a batch of cells at a time, in reference coordinates.

   A velocity is P times a reference field, with P = J / det J. The caller defines DIM, the number of
   coefficients NB, of which the first TOP are top normal moments, and the numbers of quadrature
   points NQ in a cell and NF on a facet.
   The first `straight` batches have constant P, and the others have it at every point. */
#define SIDES (DIM + 1)
#define TRACE (NF * DIM)
#define GRADIENT_TERMS (NQ * DIM * DIM)
#define FACET_TERMS (SIDES * TRACE)
#define TERMS (GRADIENT_TERMS + FACET_TERMS + NQ * DIM)
#define RATES 2
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define EACH(i) _Pragma("GCC unroll 3") FOR(i, DIM)

typedef lanes matrix[DIM][DIM];

/* With s the sign of det J: gram = s P^T P, and bending[j] = s P^T dP/dxi_j. */
typedef struct { matrix gram, piola; } straight_geometry;
typedef struct { matrix gram[NQ], bending[NQ][DIM], piola[SIDES * NF]; } curved_geometry;

typedef struct {
  int64_t batches, straight;
  const int32_t *cells;           /* [batch][lane] */
  const int32_t *outside;         /* [batch][side][lane]: the row of `traces` across that side */
  const lanes *mirror;            /* [batch][side]: the share of the inside value in the outside one */
  const lanes *sign;              /* [batch] */
  const lanes *rate_scales;       /* [batch][RATES] */
  const straight_geometry *straight_cells;
  const curved_geometry *curved_cells;
  const double *cell_table, *facet_table;
  const double *normals;          /* [side][DIM]: outward, times the reference facet's scale */
  double *traces;                 /* [cell * SIDES + side, then the rest][TRACE] */
  lanes *inside, *flux;           /* [batch][FACET_TERMS], [batch][SIDES * NF] */
} workspace;

static inline const matrix *piola_at(const workspace *w, int64_t batch, int point) {
  return batch < w->straight ? &w->straight_cells[batch].piola
                             : &w->curved_cells[batch - w->straight].piola[point];
}

/* The wind, and the transported velocity: that is the wind plus `offset` [cell][TOP], if there is
   one. */
typedef struct { const double *wind, *transported, *offset; } velocities;

/* Both at the points of a table. Returns where the transported one is: in `own`, unless it is the
   wind. */
static inline const lanes *evaluate(const velocities *v, const int32_t *cells, int rows,
                                    const double *table, lanes *wind, lanes *own) {
  lanes coefficients[NB];
  gather(NB, v->wind, cells, coefficients);
  multiply(rows, NB, NB, table, coefficients, wind);
  if (v->offset) {
    gather(TOP, v->offset, cells, coefficients);
    multiply(rows, NB, TOP, table, coefficients, own);
    FOR(i, rows) own[i] += wind[i];
    return own;
  }
  if (v->transported == v->wind) return wind;
  gather(NB, v->transported, cells, coefficients);
  multiply(rows, NB, NB, table, coefficients, own);
  return own;
}

/* First pass: the transported velocity and the wind's outward flux on every side. */
void evaluate_traces(const workspace *w, const double *wind, const double *transported,
                     const double *offset) {
  const velocities v = {wind, transported, offset};
  FOR(b, w->batches) {
    const int32_t *cells = w->cells + b * LANES;
    lanes a[FACET_TERMS + PANEL], own[FACET_TERMS + PANEL];
    lanes *inside = w->inside + (int64_t)b * FACET_TERMS, *flux = w->flux + (int64_t)b * SIDES * NF;
    const lanes *values = evaluate(&v, cells, FACET_TERMS, w->facet_table, a, own);
    FOR(q, SIDES * NF) {
      const matrix *P = piola_at(w, b, q);
      EACH(i) {
        lanes sum = {0};
        EACH(j) sum += (*P)[i][j] * values[q * DIM + j];
        inside[q * DIM + i] = sum;
      }
    }
    scatter(FACET_TERMS, inside, cells, w->traces);
    FOR(s, SIDES) FOR(q, NF) {
      lanes sum = {0};
      EACH(i) sum += w->normals[s * DIM + i] * a[(s * NF + q) * DIM + i];
      flux[s * NF + q] = w->sign[b] * sum;
    }
  }
}

/* Second pass: the integrals against `tests` functions, whose weighted values are in `test_table`.
   `rates` gets the largest rates of crossing a cell, with each of its scales, or -1 if
   anything is not finite. If there are `directions`, they tell where the flow leaves in place of the
   wind's own flux. */
void integrate(const workspace *w, const double *wind, const double *transported,
               const double *offset, int64_t tests, const double *test_table,
               const lanes *directions, double *result, double *rates) {
  const velocities v = {wind, transported, offset};
  lanes fastest[RATES] = {0};
  lane_bits broken = {0};
  FOR(b, w->batches) {
    const int32_t *cells = w->cells + b * LANES;
    const curved_geometry *curved = b < w->straight ? 0 : w->curved_cells + (b - w->straight);
    lanes a[NQ * DIM + PANEL], own[NQ * DIM + PANEL], terms[TERMS], integrals[tests + PANEL];
    const lanes *u = evaluate(&v, cells, NQ * DIM, w->cell_table, a, own);

    lanes speed = {0};
    FOR(q, NQ) {
      const matrix *G = curved ? &curved->gram[q] : &w->straight_cells[b].gram;
      lanes total = {0}, crossing = {0};
      EACH(i) {
        lanes sum = {0};
        EACH(j) sum -= (*G)[i][j] * u[q * DIM + j];
        EACH(j) terms[(q * DIM + i) * DIM + j] = sum * a[q * DIM + j];
        total += a[q * DIM + i];
        crossing += magnitude(a[q * DIM + i]);
      }
      speed += positive_part(crossing + magnitude(total) - speed);
    }
    FOR(r, RATES)
      fastest[r] += positive_part(0.5 * speed * w->rate_scales[b * RATES + r] - fastest[r]);

    if (curved) FOR(q, NQ) EACH(i) {
      lanes sum = {0};
      EACH(j) EACH(m) sum -= a[q * DIM + j] * u[q * DIM + m] * curved->bending[q][j][m][i];
      terms[GRADIENT_TERMS + FACET_TERMS + q * DIM + i] = sum;
    }

    FOR(s, SIDES) {
      const int64_t side = (int64_t)b * SIDES + s;
      const lanes *inside = w->inside + side * TRACE;
      lanes outside[TRACE];
      gather(TRACE, w->traces, w->outside + side * LANES, outside);
      FOR(q, NF) {
        const matrix *P = piola_at(w, b, s * NF + q);
        const lanes flux = w->flux[side * NF + q];
        const lanes leaving = directions ? flux * directions[side * NF + q] : positive_part(flux);
        const lanes entering = flux - leaving, own = leaving + entering * w->mirror[side];
        lanes upwind[DIM];
        EACH(i) upwind[i] = own * inside[q * DIM + i] + entering * outside[q * DIM + i];
        EACH(j) {
          lanes sum = {0};
          EACH(i) sum += (*P)[i][j] * upwind[i];
          terms[GRADIENT_TERMS + s * TRACE + q * DIM + j] = sum;
        }
      }
    }
    multiply(tests, TERMS, curved ? TERMS : GRADIENT_TERMS + FACET_TERMS, test_table, terms, integrals);
    FOR(i, tests) broken |= not_finite(integrals[i]);
    scatter(tests, integrals, cells, result);
  }
  FOR(r, RATES) {
    rates[r] = 0;
    FOR(l, LANES) rates[r] = fastest[r][l] > rates[r] ? fastest[r][l] : rates[r];
    FOR(l, LANES) if (broken[l]) rates[r] = -1;
  }
}
