//! Arrow Flight and Flight SQL. `GetFlightInfo` opens a scan or runs a statement, and each of its tickets can be read once.

mod incoming;
mod metadata;
mod scans;
mod sql;

use arrow::datatypes::Schema;
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use arrow_flight::flight_descriptor::DescriptorType;
use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{Any, Command};
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo, HandshakeRequest,
    HandshakeResponse, PollInfo, PutResult, SchemaAsIpc, SchemaResult, Ticket,
};
use es2_remote::Handle;
use es2_types::{Result, err};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use incoming::Incoming;
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use crate::auth::Caller;
use crate::grpc::{open, status};
use crate::native::Rows;
use crate::node::{OnDrop, discard};

pub(crate) struct Flight;

type Answer<T> = Result<Response<T>, Status>;
type Many<T> = BoxStream<'static, Result<T, Status>>;

/// What a descriptor asks for.
enum Asked {
    /// A table by its name, or more in JSON.
    Own(serde_json::Value),
    Sql(Box<Command>),
}

fn command(bytes: &[u8]) -> Result<Command> {
    let command = Any::decode(bytes).ok().and_then(|any| Command::try_from(any).ok());
    command.ok_or_else(|| err!(InvalidInput, "a command is a JSON object, or one of Flight SQL"))
}

fn asked(descriptor: &FlightDescriptor) -> Result<Asked> {
    match (descriptor.r#type(), &descriptor.path[..]) {
        (DescriptorType::Path, [table]) => Ok(Asked::Own(serde_json::json!({ "table": table }))),
        (DescriptorType::Path, _) => Err(err!(InvalidInput, "a path has one part, which is a table's name")),
        // A command of Flight SQL begins with a line feed and a length, which is never that of a brace.
        _ if descriptor.cmd.trim_ascii_start().starts_with(b"{") => {
            serde_json::from_slice(&descriptor.cmd).map(Asked::Own).map_err(unreadable)
        }
        _ => Ok(Asked::Sql(command(&descriptor.cmd)?.into())),
    }
}

fn unreadable(error: serde_json::Error) -> es2_types::Error {
    err!(
        InvalidInput,
        "the command cannot be read: {}",
        error.to_string().chars().take(300).collect::<String>().escape_debug()
    )
}

fn many<T: Send + 'static>(items: Result<Vec<T>>) -> Answer<Many<T>> {
    Ok(Response::new(stream::iter(items.map_err(status)?).map(Ok).boxed()))
}

/// The tickets of what a descriptor asks for. There is at least one.
async fn tickets(caller: &Caller, descriptor: &FlightDescriptor) -> Result<Vec<Handle>> {
    match asked(descriptor)? {
        Asked::Own(json) => scans::open(caller, json).await,
        Asked::Sql(command) => Ok(vec![caller.hold(sql::rows(caller, *command).await?, None)?]),
    }
}

fn described(schema: &Schema, descriptor: FlightDescriptor) -> Result<FlightInfo> {
    Ok(FlightInfo::new().try_with_schema(schema)?.with_descriptor(descriptor))
}

async fn info(caller: &Caller, descriptor: FlightDescriptor) -> Result<FlightInfo> {
    let handles = tickets(caller, &descriptor).await?;
    let schema = handles.first().map(|first| caller.using::<Rows>(first).map(|rows| rows.schema())).transpose()?;
    let endpoints = handles.into_iter().map(|handle| FlightEndpoint::new().with_ticket(Ticket::new(handle.0)));
    Ok(endpoints
        .fold(described(&schema.unwrap_or_else(|| Schema::empty().into()), descriptor)?, FlightInfo::with_endpoint))
}

async fn read(caller: Caller, ticket: &[u8]) -> Result<Many<FlightData>> {
    let handle = match ticket.trim_ascii_start().starts_with(b"{") {
        true => scans::open_whole(&caller, serde_json::from_slice(ticket).map_err(unreadable)?).await?,
        false => caller.claim(&Handle(String::from_utf8_lossy(ticket).into()))?,
    };
    let (owner, own) = (caller.clone(), handle.clone());
    let close = OnDrop(move || discard(owner.release(&own)));
    let schema = caller.using::<Rows>(&handle)?.schema();
    let batches = stream::try_unfold((caller, handle, close), |state| async move {
        let next = state.0.next(&state.1, Ok).await.map_err(|error| FlightError::from(status(error)))?;
        Ok(next.map(|batch| (batch, state)))
    });
    Ok(FlightDataEncoderBuilder::new().with_schema(schema).build(batches).map_err(Status::from).boxed())
}

async fn put(caller: &Caller, stream: Streaming<FlightData>) -> Result<Vec<PutResult>> {
    let (descriptor, incoming) = Incoming::open(caller, stream).await?;
    let metadata = match asked(&descriptor)? {
        Asked::Own(json) => scans::load(caller, json, incoming).await?,
        Asked::Sql(command) => sql::put(caller, *command, incoming).await?,
    };
    Ok(vec![PutResult { app_metadata: metadata.into() }])
}

async fn schema(caller: &Caller, descriptor: &FlightDescriptor) -> Result<SchemaResult> {
    let schema = match asked(descriptor)? {
        Asked::Own(json) => scans::schema(caller, json).await?,
        Asked::Sql(command) => sql::schema(caller, *command).await?,
    };
    Ok(SchemaAsIpc::new(&schema, &Default::default()).try_into()?)
}

#[tonic::async_trait]
impl FlightService for Flight {
    type HandshakeStream = Many<HandshakeResponse>;
    type ListFlightsStream = Many<FlightInfo>;
    type DoGetStream = Many<FlightData>;
    type DoPutStream = Many<PutResult>;
    type DoExchangeStream = Many<FlightData>;
    type DoActionStream = Many<arrow_flight::Result>;
    type ListActionsStream = Many<ActionType>;

    async fn handshake(&self, request: Request<Streaming<HandshakeRequest>>) -> Answer<Self::HandshakeStream> {
        let token = open(request)?.0.token().map_err(status)?;
        let header = format!("Bearer {token}").parse().map_err(|_| Status::internal("the token is no header"))?;
        let mut response = many(Ok(vec![HandshakeResponse { protocol_version: 0, payload: token.into() }]))?;
        response.metadata_mut().insert("authorization", header);
        Ok(response)
    }

    async fn list_flights(&self, request: Request<Criteria>) -> Answer<Self::ListFlightsStream> {
        let tables = metadata::tables(&open(request)?.0).map_err(status)?;
        many(
            tables
                .iter()
                .map(|(def, schema)| described(schema, FlightDescriptor::new_path(vec![def.name.clone()])))
                .collect(),
        )
    }

    async fn get_flight_info(&self, request: Request<FlightDescriptor>) -> Answer<FlightInfo> {
        let (caller, descriptor) = open(request)?;
        info(&caller, descriptor).await.map(Response::new).map_err(status)
    }

    async fn poll_flight_info(&self, request: Request<FlightDescriptor>) -> Answer<PollInfo> {
        Ok(self.get_flight_info(request).await?.map(|info| PollInfo::new().with_info(info)))
    }

    async fn get_schema(&self, request: Request<FlightDescriptor>) -> Answer<SchemaResult> {
        let (caller, descriptor) = open(request)?;
        schema(&caller, &descriptor).await.map(Response::new).map_err(status)
    }

    async fn do_get(&self, request: Request<Ticket>) -> Answer<Self::DoGetStream> {
        let (caller, Ticket { ticket }) = open(request)?;
        read(caller, &ticket).await.map(Response::new).map_err(status)
    }

    async fn do_put(&self, request: Request<Streaming<FlightData>>) -> Answer<Self::DoPutStream> {
        let (caller, stream) = open(request)?;
        many(put(&caller, stream).await)
    }

    async fn do_exchange(&self, _: Request<Streaming<FlightData>>) -> Answer<Self::DoExchangeStream> {
        Err(Status::unimplemented("DoExchange is not supported"))
    }

    async fn do_action(&self, request: Request<Action>) -> Answer<Self::DoActionStream> {
        let (caller, Action { r#type, body }) = open(request)?;
        let results = match &*r#type {
            "close" => {
                discard(caller.release(&Handle(String::from_utf8_lossy(&body).into())));
                Ok(Vec::new())
            }
            "CreatePreparedStatement" | "ClosePreparedStatement" => sql::act(&caller, &body).await,
            _ => return Err(Status::unimplemented("that action is not supported")),
        };
        many(results.map(|bodies| bodies.into_iter().map(arrow_flight::Result::new).collect()))
    }

    async fn list_actions(&self, _: Request<Empty>) -> Answer<Self::ListActionsStream> {
        let actions = [
            ("close", "Ends the part of a scan whose ticket is the body"),
            ("CreatePreparedStatement", "Of Flight SQL"),
            ("ClosePreparedStatement", "Of Flight SQL"),
        ];
        many(Ok(actions.map(|(name, text)| ActionType { r#type: name.into(), description: text.into() }).into()))
    }
}
