//! HoraeDB's SQL, where it is more than syntax that native SQL has too.

pub(crate) mod calls;
pub(crate) mod show;
pub(crate) mod table;
pub(crate) mod text;
