mod algebra;
mod delivery;
mod host;
mod router;
mod tables;
