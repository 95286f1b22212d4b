//! Live functions whose results are earlier rows themselves, of any type.

use std::cmp::Ordering;
use std::collections::HashSet;

use tickwell_script_value::{Call, NO_ROW, Result, Scalar, Type, Vector, ensure, with_numbers};

use super::{Catalog, Held, Pass, Tail};
use crate::kernel::{Pick, Record, Stored, save_all};
use crate::window::{Window, positive};

pub(super) fn register(catalog: &mut Catalog) {
    catalog.add_live("ffill", fill);
    catalog.add_live("prevState", previous_state);
    catalog.add_live("cumnunique", count_distinct);
}

fn scalars(call: &Call) -> Result<Vector> {
    call.vector(0).ok().filter(Vector::is_flat).ok_or_else(|| call.wrong(0, "a series of scalars"))
}

/// The row `steps` before each.
pub(crate) fn shifted(pass: &Pass, x: &Vector, steps: i64) -> Result<Vector> {
    ensure!(steps >= 0, "a stream cannot look at later rows");
    let (rows, pool) = pass.map_tails(x, |tail, row, _, _| tail.shift(row, steps as usize))?;
    Ok(pool.take(&rows))
}

/// Takes a row's position, its window, and the columns that the window's rows lie in.
type Visit<'a> = &'a mut dyn FnMut(usize, &Tail, &[Vector]) -> Result<()>;

pub(crate) fn windows(pass: &Pass, columns: &[Vector], window: &Window, visit: Visit) -> Result<Vec<Vector>> {
    pass.tails(columns, |tail, at, pool| {
        tail.trim(window.size(at));
        visit(at, tail, pool)
    })
}

/// Of two rows that are neither null nor NaN.
#[inline(always)]
fn compare(values: &Vector, a: usize, b: usize) -> Ordering {
    with_numbers!(values.data(), numbers => numbers[a].partial_cmp(&numbers[b]).unwrap_or(Ordering::Equal),
        _ => values.scalar(a).compare(&values.scalar(b)))
}

/// Leaves in each tail only the rows that can still be picked, the best first, and has `read` give a number for
/// it and its window's size.
fn pick_rows(
    pass: &Pass,
    pick: Pick,
    x: &Vector,
    window: Option<&Window>,
    read: fn(&Tail, usize) -> u32,
) -> Result<(Vec<u32>, Vector)> {
    let mut is_void = x.null_mask();
    if x.ty().is_floating() {
        is_void.iter_mut().zip(&*x.reals()?).for_each(|(is_void, value)| *is_void |= value.is_nan());
    }
    pass.map_tails(x, |tail, new, at, pool| {
        let beats = |held: &&Held| match (pick, || compare(pool, new as usize, held.row as usize)) {
            (Pick::First | Pick::FirstValid, _) => false,
            (Pick::Last | Pick::LastValid, _) => true,
            (Pick::FirstMax, order) => order().is_gt(),
            (Pick::LastMax, order) => order().is_ge(),
            (Pick::FirstMin, order) => order().is_lt(),
            (Pick::LastMin, order) => order().is_le(),
        };
        if matches!(pick, Pick::First | Pick::Last) || !is_void[at] {
            let beaten = tail.held.iter().rev().take_while(beats).count();
            tail.held.truncate(tail.held.len() - beaten);
            tail.push(new);
        } else {
            tail.seen += 1;
        }
        match window {
            Some(window) => tail.trim(window.size(at)),
            None => tail.held.truncate(1),
        }
        read(tail, window.map_or(usize::MAX, |window| window.size(at)))
    })
}

pub(crate) fn picked(pass: &Pass, pick: Pick, x: &Vector, window: Option<&Window>) -> Result<Vector> {
    let (rows, pool) = pick_rows(pass, pick, x, window, |tail, _| tail.rows().next().unwrap_or(NO_ROW))?;
    Ok(pool.take(&rows))
}

/// The place of the picked row in its window.
pub(crate) fn position(pass: &Pass, pick: Pick, x: &Vector, window: Option<&Window>) -> Result<Vector> {
    let place = |tail: &Tail, size| tail.held.front().map_or(NO_ROW, |held| (held.number - tail.start(size)) as u32);
    Ok(Vector::from_rows(&pick_rows(pass, pick, x, window, place)?.0))
}

fn fill(call: &mut Call, pass: &Pass) -> Result<Vec<Vector>> {
    let (x, limit, mut rows) = (scalars(call)?, call.optional(1, positive)?, Vec::with_capacity(pass.len()));
    let nulls = x.null_mask();
    let pool = pass.tails(&[x], |tail, at, _| {
        if nulls[at] {
            tail.held.pop_back();
        } else if tail.held.len() > 1 {
            tail.held.pop_front();
        }
        tail.trim(limit.map_or(usize::MAX, |limit| limit + 1));
        rows.push(tail.rows().next().unwrap_or(NO_ROW));
        Ok(())
    })?;
    Ok(vec![pool[0].take(&rows)])
}

fn previous_state(call: &mut Call, pass: &Pass) -> Result<Vec<Vector>> {
    let x = scalars(call)?;
    let initial = [Scalar::Void, Scalar::Void, Scalar::Void];
    let states = pass.scan(initial, x.scalars(), |[state, last_valid, last], value| {
        if value.compare(last).is_ne() {
            (*state, *last) = (last_valid.clone(), value.clone());
        }
        if !value.is_null() {
            *last_valid = value;
        }
        state.clone()
    });
    Ok(vec![Vector::from_scalars(x.ty(), states)?])
}

#[derive(Clone, Default)]
struct Distinct(HashSet<Scalar>);

impl Stored for Distinct {
    fn save(&self, record: &mut Record) {
        save_all(self.0.len(), self.0.iter().cloned(), record);
    }

    fn load(&mut self, record: &mut Record) -> Result<()> {
        for _ in 0..record.read::<usize>()? {
            let mut value = Scalar::Void;
            value.load(record)?;
            self.0.insert(value);
        }
        Ok(())
    }

    fn heap_bytes(&self) -> usize {
        self.0.capacity() * size_of::<Scalar>()
    }
}

fn count_distinct(call: &mut Call, pass: &Pass) -> Result<Vec<Vector>> {
    let (x, ignore_nulls) = (scalars(call)?, call.flag(1, false)?);
    let counts = pass.scan(Distinct::default(), x.scalars(), |Distinct(seen), value| {
        if !(ignore_nulls && value.is_null()) {
            seen.insert(value);
        }
        seen.len() as i32
    });
    Ok(vec![Vector::new(Type::Int, counts)])
}
