//! Runs a batch of operations as one call of a Lua script.

mod operation;
mod text;

use deadpool_redis::redis::{Cmd, ErrorKind, FromRedisValue, RedisResult, ServerErrorKind, Value};

use super::connection::Connection;
pub(super) use operation::{Action, Operation};
use text::{EVERY_OPERATION, Script};

/// Whether records are tied to the primary that they were written on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fence {
    On,
    Off,
}

/// Runs the operations in order in one call, and returns a reply for each. If the whole call fails,
/// every operation gets its error.
pub(super) async fn run(
    mut connection: Connection,
    fence: Fence,
    batch: &[impl AsRef<Operation>],
) -> Vec<RedisResult<Value>> {
    let script = script_for(batch);
    let mut reply = connection.send(&command("EVALSHA", &script.hash, fence, batch)).await;
    // Fall back to `EVAL` here. The driver's own fallback loads the script on every node, and so
    // fails while any node is down.
    if reply.as_ref().is_err_and(|e| e.kind() == ErrorKind::Server(ServerErrorKind::NoScript)) {
        reply = connection.send(&command("EVAL", script.source, fence, batch)).await;
    }
    match reply {
        Ok(lone) if batch.len() == 1 => vec![Ok(lone)],
        Ok(Value::Array(replies)) if replies.len() == batch.len() => {
            replies.into_iter().map(Value::extract_error).collect()
        }
        Ok(_) => vec![wrong_reply(); batch.len()],
        Err(error) => vec![Err(error); batch.len()],
    }
}

/// Converts a reply to `T`. It discards the driver's error, which would quote the reply and so
/// could leak a secret.
pub(super) fn read<T: FromRedisValue>(reply: Value) -> RedisResult<T> {
    T::from_redis_value(reply).or_else(|_| wrong_reply())
}

fn wrong_reply<T>() -> RedisResult<T> {
    Err((ErrorKind::UnexpectedReturnType, "the Redis script gave a reply of the wrong type").into())
}

fn script_for(batch: &[impl AsRef<Operation>]) -> &'static Script {
    let scripts = batch.iter().map(|operation| operation.as_ref().action.script());
    let shared = scripts.reduce(|a, b| if std::ptr::eq(a, b) { a } else { &EVERY_OPERATION });
    shared.unwrap_or(&EVERY_OPERATION)
}

fn command(verb: &str, script: &str, fence: Fence, batch: &[impl AsRef<Operation>]) -> Cmd {
    let operations = batch.iter().map(AsRef::as_ref);
    let bytes: usize = operations.clone().map(Operation::bytes).sum();
    let mut command = Cmd::with_capacity(4 + 5 * batch.len(), 16 + script.len() + bytes);
    command.arg(verb).arg(script).arg(batch.len());
    for operation in operations.clone() {
        command.arg(&operation.key);
    }
    command.arg(u8::from(fence == Fence::On));
    for operation in operations {
        operation.action.write_to(&mut command);
    }
    command
}
