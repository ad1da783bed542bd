/* forms.convection for a batch of cells at a time, in reference coordinates.

   A velocity is P times a reference field, with P = J / det J. The caller defines DIM, the number of
   coefficients NB, and the numbers of quadrature points NQ in a cell and NF on a facet.
   The first `straight` batches have constant P, and the others have it at every point. */
#define SIDES (DIM + 1)
#define TRACE (NF * DIM)
#define GRADIENT_TERMS (NQ * DIM * DIM)
#define FACET_TERMS (SIDES * TRACE)
#define TERMS (GRADIENT_TERMS + FACET_TERMS + NQ * DIM)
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
  const lanes *sign, *rate_scale; /* [batch] */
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

/* First pass: the transported velocity and the wind's outward flux on every side. */
void evaluate_traces(const workspace *w, const double *wind, const double *transported) {
  FOR(b, w->batches) {
    const int32_t *cells = w->cells + b * LANES;
    lanes coefficients[NB], values[FACET_TERMS + PANEL];
    lanes *inside = w->inside + (int64_t)b * FACET_TERMS, *flux = w->flux + (int64_t)b * SIDES * NF;
    gather(NB, transported, cells, coefficients);
    multiply(FACET_TERMS, NB, NB, w->facet_table, coefficients, values);
    FOR(q, SIDES * NF) {
      const matrix *P = piola_at(w, b, q);
      EACH(i) {
        lanes sum = {0};
        EACH(j) sum += (*P)[i][j] * values[q * DIM + j];
        inside[q * DIM + i] = sum;
      }
    }
    scatter(FACET_TERMS, inside, cells, w->traces);
    if (wind != transported) {
      gather(NB, wind, cells, coefficients);
      multiply(FACET_TERMS, NB, NB, w->facet_table, coefficients, values);
    }
    FOR(s, SIDES) FOR(q, NF) {
      lanes sum = {0};
      EACH(i) sum += w->normals[s * DIM + i] * values[(s * NF + q) * DIM + i];
      flux[s * NF + q] = w->sign[b] * sum;
    }
  }
}

/* Second pass: the integrals against `tests` functions, whose weighted values are in `test_table`.
   Returns the largest scaled rate of crossing a cell, or -1 if anything is not finite. If there are
   `directions`, they tell where the flow leaves in place of the wind's own flux. */
double integrate(const workspace *w, const double *wind, const double *transported, int64_t tests,
                 const double *test_table, const lanes *directions, double *result) {
  lanes fastest = {0};
  lane_bits broken = {0};
  FOR(b, w->batches) {
    const int32_t *cells = w->cells + b * LANES;
    const curved_geometry *curved = b < w->straight ? 0 : w->curved_cells + (b - w->straight);
    lanes coefficients[NB], u[NQ * DIM + PANEL], other[NQ * DIM + PANEL], terms[TERMS];
    lanes integrals[tests + PANEL];
    const lanes *a = u;
    gather(NB, transported, cells, coefficients);
    multiply(NQ * DIM, NB, NB, w->cell_table, coefficients, u);
    if (wind != transported) {
      gather(NB, wind, cells, coefficients);
      multiply(NQ * DIM, NB, NB, w->cell_table, coefficients, other);
      a = other;
    }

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
    fastest += positive_part(0.5 * speed * w->rate_scale[b] - fastest);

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
  double rate = 0;
  FOR(l, LANES) rate = fastest[l] > rate ? fastest[l] : rate;
  FOR(l, LANES) if (broken[l]) return -1;
  return rate;
}
