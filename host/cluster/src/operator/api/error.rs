//! Every refusal has the form of Lobster's 400: `[{"field", "message"}]`.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tokio::task::JoinError;

use crate::operator::objects::{Kind, RequestError};
use crate::operator::validation::{Finding, Validation};

#[derive(Debug, Serialize)]
pub(super) struct Remark {
    field: String,
    message: String,
}

impl From<&Finding> for Remark {
    /// The API's objects are flat: what a manifest has under `spec` or `metadata` is at the top.
    fn from(finding: &Finding) -> Self {
        let field = match finding.field.split_once('.') {
            Some(("spec" | "metadata", field)) => field,
            None if finding.field == "spec" => "",
            _ => &finding.field,
        };
        Self {
            field: field.to_owned(),
            message: finding.message(),
        }
    }
}

#[derive(Debug)]
pub(super) struct ApiError {
    status: StatusCode,
    remarks: Vec<Remark>,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self {
            status,
            ..Self::invalid("", message)
        }
    }

    pub fn invalid(field: &str, message: impl Into<String>) -> Self {
        Self {
            status: StatusCode::BAD_REQUEST,
            remarks: vec![Remark {
                field: field.to_owned(),
                message: message.into(),
            }],
        }
    }

    pub fn not_found(kind: Kind) -> Self {
        let message = format!("there is no such {}", kind.name());
        Self::new(StatusCode::NOT_FOUND, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub fn overtaken() -> Self {
        let message = "others keep changing the object; try again";
        Self::new(StatusCode::CONFLICT, message)
    }
}

/// The warnings, if there are no errors.
pub(super) fn accept(validation: &Validation) -> Result<Json<Vec<Remark>>, ApiError> {
    let is_refused = validation.reason().is_error();
    let remarks = (validation.findings().iter())
        .filter(|finding| finding.reason.is_error() == is_refused)
        .map(Remark::from)
        .collect();
    if is_refused {
        let status = StatusCode::BAD_REQUEST;
        return Err(ApiError { status, remarks });
    }
    Ok(Json(remarks))
}

impl From<RequestError> for ApiError {
    fn from(error: RequestError) -> Self {
        let status = match error {
            RequestError::Name => StatusCode::BAD_REQUEST,
            RequestError::Refused { code, .. } => match code {
                400 | 422 => StatusCode::BAD_REQUEST,
                // Such as a full ResourceQuota, or a namespace that is being deleted.
                403 => StatusCode::FORBIDDEN,
                404 => StatusCode::NOT_FOUND,
                409 => StatusCode::CONFLICT,
                413 => StatusCode::PAYLOAD_TOO_LARGE,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            },
            RequestError::Unreachable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.to_string())
    }
}

impl From<JoinError> for ApiError {
    fn from(_: JoinError) -> Self {
        let message = "the work broke off; see the operator's log";
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, message)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(self.remarks)).into_response();
        let (name, value) = match self.status {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                (header::RETRY_AFTER, "1")
            }
            _ => return response,
        };
        (response.headers_mut()).insert(name, HeaderValue::from_static(value));
        response
    }
}
