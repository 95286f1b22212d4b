//! Aligning, filtering and merging rows that hold the levels of an order book.

use std::cmp::Ordering;

use tickwell_script_value::{Call, Library, NO_ROW, Result, Type, Value, Vector, ensure, sort};

use super::{Rows, is_columnar, nested_value};
use crate::forms::find_rows;
use crate::over::ranges;

pub(super) fn register(library: &mut Library) {
    library.add("rowAlign(left, right, how)", align).elementwise();
    library.add("rowFilterAndSort(sortVec, filterVec, orderedFilters, args...)", filter_and_sort);
    library.add("rowMergeAndSort(sortVec, asc, args...)", merge_and_sort);
}

fn align(call: &mut Call) -> Result<Value> {
    let how = call.choice(2, &["bid", "allBid", "ask", "allAsk"])?;
    let (left, right) = (Rows::of(call.arg(0))?.nested(), Rows::of(call.arg(1))?.nested());
    ensure!(left.len() == right.len(), "incompatible numbers of rows: {} and {}", left.len(), right.len());
    let prices = Vector::concat(&[left.columns[0].clone(), right.columns[0].clone()])?;
    let prices = sort::ordinals(&prices)?;
    let (left_prices, right_prices) = prices.split_at(left.columns[0].len());
    let (all, falling) = (how.starts_with("all"), matches!(how, "bid" | "allBid"));
    let (mut places, mut ends) = ([Vec::new(), Vec::new()], Vec::new());
    for (a, b) in ranges(left.ends()).zip(ranges(right.ends())) {
        let (sides, mut next) = ([&left_prices[a], &right_prices[b]], [0, 0]);
        loop {
            let order = match (sides[0].get(next[0]), sides[1].get(next[1])) {
                (Some(a), Some(b)) if falling => b.cmp(a),
                (Some(a), Some(b)) => a.cmp(b),
                (Some(_), None) if all => Ordering::Less,
                (None, Some(_)) if all => Ordering::Greater,
                _ => break,
            };
            for (side, present) in [order.is_le(), order.is_ge()].into_iter().enumerate() {
                places[side].push(if present { next[side] as i32 } else { -1 });
                next[side] += usize::from(present);
            }
        }
        ends.push(places[0].len());
    }
    let sides =
        places.map(|places| nested_value(ends.clone(), Vector::new(Type::Int, places), is_columnar(call.arg(0))));
    Ok(Value::tuple(sides.into_iter().collect::<Result<Vec<_>>>()?))
}

/// The items of a plain tuple, or else the value itself.
fn several(value: &Value) -> &[Value] {
    value.as_tuple().filter(|_| !is_columnar(value)).unwrap_or(std::slice::from_ref(value))
}

fn together(values: &[Value]) -> Result<Rows> {
    let first = Rows::side_by_side(values.get(..1).unwrap_or_default())?;
    Ok(values[1..].iter().try_fold(first, |rows, more| rows.with(Rows::of(more)?))?.nested())
}

fn filter_and_sort(call: &mut Call) -> Result<Value> {
    let (sorted, filtered, filters) = (several(call.arg(0)), several(call.arg(1)), several(call.arg(2)));
    ensure!(
        filtered.len() == filters.len(),
        "filterVec has {} columns, and orderedFilters {}",
        filtered.len(),
        filters.len()
    );
    let values: Vec<Value> =
        [sorted, filtered].into_iter().chain(call.rest(3).iter().map(several)).flatten().cloned().collect();
    let rows = together(&values)?;
    let keys = rows.columns[..sorted.len()].iter().map(sort::ordinals).collect::<Result<Vec<_>>>()?;
    let ranks =
        rows.columns[sorted.len()..].iter().zip(filters).map(|(own, wanted)| find_rows(own, &wanted.to_vector()?));
    let ranks = ranks.collect::<Result<Vec<_>>>()?;
    let ranks_of = |cell: u32| ranks.iter().map(move |ranks| ranks[cell as usize]);
    let (mut kept, mut ends) = (Vec::new(), Vec::new());
    for cells in ranges(rows.ends()) {
        let start = kept.len();
        kept.extend(cells.map(|cell| cell as u32).filter(|cell| ranks_of(*cell).all(|rank| rank != NO_ROW)));
        for level in kept[start..].chunk_by_mut(|a, b| keys.iter().all(|key| key[*a as usize] == key[*b as usize])) {
            level.sort_by(|a, b| ranks_of(*a).cmp(ranks_of(*b)));
        }
        ends.push(kept.len());
    }
    let results = rows.columns.iter().zip(&values);
    let results = results.map(|(column, form)| nested_value(ends.clone(), column.take(&kept), is_columnar(form)));
    Ok(Value::tuple(results.collect::<Result<Vec<_>>>()?))
}

fn merge_and_sort(call: &mut Call) -> Result<Value> {
    let (sorted, ascending) = (several(call.arg(0)), call.vector(1)?);
    let ascending = ascending.ints().ok().filter(|flags| [1, sorted.len()].contains(&flags.len()));
    let ascending = ascending.ok_or_else(|| call.wrong(1, "true or false, once or for each column of sortVec"))?;
    let rows = together(&[sorted, call.rest(2)].concat())?;
    let keys = rows.columns[..sorted.len()].iter().zip(ascending.iter().cycle());
    let order = sort::order(&keys.map(|(key, flag)| sort::Key::new(key.clone(), *flag > 0)).collect::<Vec<_>>())?;
    Ok(match &rows.columns[..] {
        [only] => only.take(&order).into(),
        columns => Value::tuple(columns.iter().map(|column| column.take(&order).into())),
    })
}
